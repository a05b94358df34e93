package shuffled.yarn;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.security.ssl.FileBasedKeyStoresFactory;
import org.apache.hadoop.security.ssl.SSLFactory;

/** Refuses the TLS settings that forbid something which the daemon would accept. */
final class TlsPolicy {
  static final List<String> TLS_12_SUITES =
      Arrays.asList(
          "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256",
          "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384",
          "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256",
          "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA",
          "TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA",
          "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256",
          "TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384",
          "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256",
          "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA",
          "TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA");
  static final List<String> TLS_13_SUITES =
      Arrays.asList("TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256");

  // Hadoop 3.3 has no constant for the first.
  private static final String INCLUDE = "ssl.server.include.cipher.list";
  private static final String EXCLUDE = SSLFactory.SSL_SERVER_EXCLUDE_CIPHER_LIST;

  private TlsPolicy() {}

  static void check(Configuration conf) {
    String fileBased = FileBasedKeyStoresFactory.class.getName();
    if (!conf.getTrimmed(SSLFactory.KEYSTORES_FACTORY_CLASS_KEY, fileBased).equals(fileBased)) {
      throw refusal(SSLFactory.KEYSTORES_FACTORY_CLASS_KEY, "takes keys only from key store files");
    }
    List<String> protocols =
        Arrays.asList(conf.getTrimmedStrings(SSLFactory.SSL_ENABLED_PROTOCOLS_KEY, "TLSv1.2"));
    if (!protocols.contains("TLSv1.2")) {
      throw refusal(SSLFactory.SSL_ENABLED_PROTOCOLS_KEY, "always accepts TLSv1.2");
    }

    Configuration server = SSLFactory.readSSLConfiguration(conf, SSLFactory.Mode.SERVER);
    List<String> excluded = new ArrayList<>(TLS_12_SUITES);
    excluded.addAll(TLS_13_SUITES);
    excluded.retainAll(server.getTrimmedStringCollection(EXCLUDE));
    if (!excluded.isEmpty()) {
      throw refusal(EXCLUDE, "always accepts " + excluded);
    }
    Collection<String> included = server.getTrimmedStringCollection(INCLUDE);
    List<String> omitted = new ArrayList<>(TLS_12_SUITES);
    if (protocols.contains("TLSv1.3")) {
      omitted.addAll(TLS_13_SUITES);
    }
    omitted.removeAll(included);
    if (!included.isEmpty() && !omitted.isEmpty()) {
      throw refusal(INCLUDE, "also accepts " + omitted);
    }
  }

  private static IllegalArgumentException refusal(String key, String reason) {
    return new IllegalArgumentException("cannot honour " + key + ": shuffled " + reason);
  }
}
