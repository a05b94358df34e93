package shuffled.yarn;

import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.yarn.server.api.AuxiliaryService;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * The life cycle of a service that one of the daemon's ports provides.
 *
 * <p>A NodeManager initializes all its services before it starts any, so the first to start knows
 * every port that the daemon needs.
 */
abstract class ShuffledService extends AuxiliaryService {
  private static final Logger LOG = LoggerFactory.getLogger(ShuffledService.class);

  private Node node;
  private Port port;

  ShuffledService(String name) {
    super(name);
  }

  /** Reads this service's settings. */
  abstract Port port(Configuration conf);

  @Override
  protected void serviceInit(Configuration conf) throws Exception {
    port = port(conf);
    node = Node.join(new Settings(conf), port);
    super.serviceInit(conf);
  }

  @Override
  protected void serviceStart() throws Exception {
    node.start();
    super.serviceStart();
  }

  @Override
  protected void serviceStop() throws Exception {
    if (node != null) {
      node.leave(port);
    }
    super.serviceStop();
  }

  /** Returns the port that the daemon listens on for this service. */
  final int portNumber() {
    return node.portNumber(port);
  }

  final Registrations registrations() {
    return node.registrations();
  }

  /** Only logs a failure, since YARN would ignore it. */
  final void unregister(String app) {
    try {
      registrations().remove(app);
    } catch (IOException e) {
      LOG.error("Cannot remove {} from shuffled", app, e);
    }
  }
}
