package shuffled.yarn;

import java.util.List;
import org.apache.hadoop.conf.Configuration;

/** What the stock service's security settings ask of Spark's port. */
final class SparkSecurity {
  private static final String AUTHENTICATE = "spark.authenticate";
  private static final String AES_VERSION = "spark.network.crypto.authEngineVersion";
  private static final String CIPHER = "spark.network.crypto.cipher";
  private static final String CTR = "AES/CTR/NoPadding";
  private static final String TLS = "spark.ssl.rpc.enabled";

  final boolean authenticate;

  private final boolean requireAes;
  private final int aesVersion;

  SparkSecurity(Configuration conf) {
    if (Settings.strictBoolean(conf, TLS, false)) {
      throw new IllegalArgumentException(TLS + " is set, but this service does not read Spark's key stores");
    }
    if (!conf.getTrimmed(CIPHER, CTR).equalsIgnoreCase(CTR)) {
      throw new IllegalArgumentException(CIPHER + " is " + conf.getTrimmed(CIPHER) + ", but shuffled has only " + CTR);
    }
    aesVersion = conf.getInt(AES_VERSION, 1);
    if (aesVersion != 1 && aesVersion != 2) {
      throw new IllegalArgumentException(AES_VERSION + " is " + aesVersion + ": set it to 1 or 2");
    }
    authenticate = Settings.strictBoolean(conf, AUTHENTICATE, false);
    boolean aesOnly =
        Settings.strictBoolean(conf, "spark.network.crypto.enabled", false)
            && !Settings.strictBoolean(conf, "spark.network.crypto.saslFallback", true);
    // The daemon's SASL does not encrypt, so only AES can keep this promise.
    boolean alwaysEncrypt = Settings.strictBoolean(conf, "spark.network.sasl.serverAlwaysEncrypt", false);
    requireAes = authenticate && (aesOnly || alwaysEncrypt);
  }

  void addArguments(List<String> args) {
    args.add("--spark-no-tls"); // Hadoop's TLS settings do not reach Spark's clients.
    if (authenticate) {
      args.add("--spark-authenticate");
      args.add("--spark-aes-version=" + aesVersion);
    }
    if (requireAes) {
      args.add("--spark-require-aes");
    }
  }

  /** Adds the ways in which a daemon with Spark's port open differs from what is asked. */
  void addFaults(Status daemon, List<String> faults) {
    if (daemon.spark("tls").asBoolean()) {
      faults.add("it lacks --spark-no-tls");
    }
    if (daemon.spark("authenticate").asBoolean() != authenticate) {
      faults.add("--spark-authenticate is " + (authenticate ? "off" : "on") + ", but " + AUTHENTICATE + " is " + authenticate);
    }
    if (authenticate && daemon.spark("aes_version").asInt() != aesVersion) {
      faults.add("--spark-aes-version differs from " + AES_VERSION + ", which is " + aesVersion);
    }
    if (requireAes && !daemon.spark("require_aes").asBoolean()) {
      faults.add("it lacks --spark-require-aes, and this node forbids Spark's traffic in the clear");
    }
  }
}
