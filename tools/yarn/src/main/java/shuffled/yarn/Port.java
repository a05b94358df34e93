package shuffled.yarn;

import java.util.Optional;
import java.util.OptionalLong;
import org.apache.hadoop.conf.Configuration;

/** One of the daemon's ports, and what the stock handler's settings ask of it. */
final class Port {
  static final String HMAC_ALGORITHM = "hadoop.security.secret-manager.key-generator.algorithm";

  /** The port's name in the daemon's status. */
  final String protocol;
  /** The daemon's option that opens the port. */
  final String flag;
  /** How the stock handler's settings begin. */
  final String prefix;
  /** Zero stands for any free port. */
  final int number;

  /** Present for Spark's port, to which neither tls nor hmacAlgorithm applies. */
  final Optional<SparkSecurity> spark;

  final boolean tls;
  final String hmacAlgorithm;

  /** Zero stands for no limit. */
  final int maxConnections;
  final boolean keepAlive;
  final boolean dropBehind;

  // Where these are absent the daemon's defaults apply, not the stock handler's.
  final OptionalLong idleSeconds;
  final OptionalLong readAheadBytes;
  final OptionalLong indexCacheMebibytes;

  Port(
      String protocol, String flag, int defaultNumber, Configuration conf, String prefix,
      String indexCacheKey, String hmacAlgorithm) {
    this.protocol = protocol;
    this.flag = flag;
    this.prefix = prefix;
    this.hmacAlgorithm = hmacAlgorithm;
    number = readNumber(conf, prefix, defaultNumber);
    spark = Optional.empty();
    tls = Settings.strictBoolean(conf, prefix + "ssl.enabled", false);
    maxConnections = Math.max(0, conf.getInt(prefix + "max.connections", 0));
    keepAlive = conf.getBoolean(prefix + "connection-keep-alive.enable", false);
    dropBehind =
        isChosen(conf, prefix + "manage.os.cache")
            && conf.getBoolean(prefix + "manage.os.cache", false);
    idleSeconds = chosen(conf, prefix + "connection-keep-alive.timeout");
    readAheadBytes = chosen(conf, prefix + "readahead.bytes");
    indexCacheMebibytes = chosen(conf, indexCacheKey);
  }

  /** Spark's port. None of the stock service's tuning carries over. */
  Port(Configuration conf, SparkSecurity security) {
    protocol = "spark";
    flag = "--spark-listen";
    prefix = "spark.shuffle.service.";
    number = readNumber(conf, prefix, 7337);
    spark = Optional.of(security);
    tls = false;
    hmacAlgorithm = "";
    maxConnections = 0;
    keepAlive = false;
    dropBehind = false;
    idleSeconds = OptionalLong.empty();
    readAheadBytes = OptionalLong.empty();
    indexCacheMebibytes = OptionalLong.empty();
  }

  private static int readNumber(Configuration conf, String prefix, int defaultNumber) {
    int number = conf.getInt(prefix + "port", defaultNumber);
    if (number < 0 || number > 65535) {
      throw new IllegalArgumentException(prefix + "port is " + number + ", which is not a port");
    }
    return number;
  }

  private static OptionalLong chosen(Configuration conf, String key) {
    long value = isChosen(conf, key) ? conf.getLong(key, 0) : 0;
    return value > 0 ? OptionalLong.of(value) : OptionalLong.empty();
  }

  /** Tells an operator's value from a default that another service has caused to be loaded. */
  private static boolean isChosen(Configuration conf, String key) {
    String[] sources = conf.getPropertySources(key);
    return sources != null && !sources[sources.length - 1].endsWith("-default.xml");
  }
}
