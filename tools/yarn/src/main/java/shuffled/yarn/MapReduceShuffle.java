package shuffled.yarn;

import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.security.token.SecretManager;
import org.apache.hadoop.security.token.TokenIdentifier;

/** The {@code mapreduce_shuffle} service, in place of Hadoop's {@code ShuffleHandler}. */
public final class MapReduceShuffle extends JobTokenService {
  /** Called by the NodeManager. */
  public MapReduceShuffle() {
    super("mapreduce_shuffle");
  }

  @Override
  Port port(Configuration nodeManager) {
    // A NodeManager does not read this file. The stock handler does, so that is where its settings are.
    Configuration conf = new Configuration(nodeManager);
    conf.addResource("mapred-site.xml");
    return new Port(
        "hadoop", "--listen", 13562, conf, "mapreduce.shuffle.",
        "mapreduce.reduce.shuffle.indexcache.mb", HadoopKeys.algorithm());
  }

  /**
   * Reveals the algorithm that this Hadoop signs with. Its configuration does not: Hadoop 3.4.2,
   * for one, signs with HmacSHA1 whatever the setting says.
   */
  private abstract static class HadoopKeys extends SecretManager<TokenIdentifier> {
    static String algorithm() {
      return createSecretKey(new byte[1]).getAlgorithm();
    }
  }
}
