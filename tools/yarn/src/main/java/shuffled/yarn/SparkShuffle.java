package shuffled.yarn;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.yarn.server.api.ApplicationInitializationContext;
import org.apache.hadoop.yarn.server.api.ApplicationTerminationContext;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** The {@code spark_shuffle} service, in place of Spark's {@code YarnShuffleService}. */
public final class SparkShuffle extends ShuffledService {
  private static final Logger LOG = LoggerFactory.getLogger(SparkShuffle.class);
  private static final ObjectMapper JSON = new ObjectMapper();
  private static final String RECOVERY_DISABLED = "spark.yarn.shuffle.server.recovery.disabled";
  private static final int MAX_DATA_BYTES = 64 * 1024;

  private boolean authenticate;

  /** Called by the NodeManager. */
  public SparkShuffle() {
    super("spark_shuffle");
  }

  @Override
  Port port(Configuration nodeManager) {
    Configuration conf = new Configuration(nodeManager);
    conf.addResource("spark-shuffle-site.xml"); // As the stock service does.
    SparkSecurity security = new SparkSecurity(conf);
    authenticate = security.authenticate;
    return new Port(conf, security);
  }

  @Override
  public void initializeApplication(ApplicationInitializationContext context) {
    String app = context.getApplicationId().toString();
    try {
      if (authenticate) {
        registerSecret(app, context.getUser(), context.getApplicationDataForService());
      } else {
        registrations().track(app, context.getUser());
      }
    } catch (IOException e) {
      LOG.error("Cannot register {} with shuffled", app, e);
    }
  }

  /** The data is the secret itself, or a JSON object that holds it. */
  private void registerSecret(String app, String user, ByteBuffer data) throws IOException {
    if (data == null || data.remaining() > MAX_DATA_BYTES) {
      throw new IOException("the container's data for this service is absent or too long");
    }
    byte[] secret = new byte[data.remaining()];
    data.duplicate().get(secret);
    boolean memoryOnly = false;
    if (secret.length > 0 && secret[0] == '{') {
      JsonNode object = parse(secret);
      secret = object.path("secret").asText("").getBytes(StandardCharsets.UTF_8);
      memoryOnly = object.path(RECOVERY_DISABLED).asBoolean();
    }
    if (secret.length == 0) {
      throw new IOException("this node has spark.authenticate set, and the application does not");
    }
    registrations().add(app, user, secret, memoryOnly);
  }

  private static JsonNode parse(byte[] json) throws IOException {
    try {
      return JSON.readTree(json);
    } catch (IOException | StackOverflowError quotesTheSecret) {
      throw new IOException("the container's data for this service is malformed JSON");
    }
  }

  @Override
  public void stopApplication(ApplicationTerminationContext context) {
    unregister(context.getApplicationId().toString());
  }

  /** Returns nothing: Spark takes the port from its own settings. */
  @Override
  public ByteBuffer getMetaData() {
    return ByteBuffer.allocate(0);
  }
}
