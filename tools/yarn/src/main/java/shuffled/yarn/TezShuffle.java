package shuffled.yarn;

import org.apache.hadoop.conf.Configuration;

/** The {@code tez_shuffle} service, in place of Tez's {@code ShuffleHandler}. */
public final class TezShuffle extends JobTokenService {
  /** Called by the NodeManager. */
  public TezShuffle() {
    super("tez_shuffle");
  }

  @Override
  Port port(Configuration conf) {
    return new Port(
        "tez", "--tez-listen", 13563, conf, "tez.shuffle.", "tez.shuffle.indexcache.mb",
        conf.getTrimmed(Port.HMAC_ALGORITHM, "HmacSHA1"));
  }
}
