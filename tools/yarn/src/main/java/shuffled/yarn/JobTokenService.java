package shuffled.yarn;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Locale;
import org.apache.hadoop.io.DataInputByteBuffer;
import org.apache.hadoop.io.WritableUtils;
import org.apache.hadoop.yarn.api.records.ApplicationId;
import org.apache.hadoop.yarn.server.api.ApplicationInitializationContext;
import org.apache.hadoop.yarn.server.api.ApplicationTerminationContext;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * What MapReduce's and Tez's services have in common: a job token comes in with each container,
 * and a port number goes out.
 */
abstract class JobTokenService extends ShuffledService {
  private static final Logger LOG = LoggerFactory.getLogger(JobTokenService.class);

  JobTokenService(String name) {
    super(name);
  }

  @Override
  public final void initializeApplication(ApplicationInitializationContext context) {
    String job = jobId(context.getApplicationId());
    try {
      registrations().add(job, context.getUser(), password(context.getApplicationDataForService()));
    } catch (IOException e) {
      LOG.error("Cannot register {} with shuffled", job, e);
    }
  }

  @Override
  public final void stopApplication(ApplicationTerminationContext context) {
    unregister(jobId(context.getApplicationId()));
  }

  @Override
  public final ByteBuffer getMetaData() {
    return ByteBuffer.allocate(Integer.BYTES).putInt(0, portNumber());
  }

  static String jobId(ApplicationId app) {
    return String.format(Locale.ROOT, "job_%d_%04d", app.getClusterTimestamp(), app.getId());
  }

  /**
   * Returns the second field of a serialized token. The bytes are a user's, and Token.readFields
   * would allocate whatever length they claim, in the NodeManager's heap.
   */
  static byte[] password(ByteBuffer token) throws IOException {
    if (token == null) {
      throw new IOException("the container has no job token");
    }
    DataInputByteBuffer in = new DataInputByteBuffer();
    in.reset(token.duplicate());
    readField(in, token.remaining());
    byte[] password = readField(in, token.remaining());
    if (password.length == 0) {
      throw new IOException("the job token has no password");
    }
    return password;
  }

  private static byte[] readField(DataInputByteBuffer in, int limit) throws IOException {
    byte[] field = new byte[WritableUtils.readVIntInRange(in, 0, limit)];
    in.readFully(field);
    return field;
  }
}
