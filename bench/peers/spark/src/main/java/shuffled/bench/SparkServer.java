package shuffled.bench;

import java.io.File;
import java.util.List;
import java.util.Map;
import org.apache.spark.network.TransportContext;
import org.apache.spark.network.server.TransportServer;
import org.apache.spark.network.shuffle.ExternalBlockHandler;
import org.apache.spark.network.util.MapConfigProvider;
import org.apache.spark.network.util.TransportConf;

/**
 * Runs the server of Spark's external shuffle service, with recovery on. It leaves out the Scala
 * wrapper, which would add to the start-up time and the memory, and cannot bind one address.
 *
 * <pre>SparkServer HOST STATE_DIR</pre>
 */
public final class SparkServer {
  private SparkServer() {}

  /** Serves until killed. */
  public static void main(String[] args) throws Exception {
    Map<String, String> settings = Map.of("spark.shuffle.io.backLog", "4096");
    TransportConf conf = new TransportConf("shuffle", new MapConfigProvider(settings));
    ExternalBlockHandler handler =
        new ExternalBlockHandler(conf, new File(args[1], "registeredExecutors.rdb"));
    try (TransportContext context = new TransportContext(conf, handler, true);
        TransportServer server = context.createServer(args[0], 0, List.of())) {
      System.out.println("listening on :" + server.getPort());
      Thread.currentThread().join();
    }
  }
}
