package shuffled.yarn;

import java.io.IOException;
import java.io.InputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.KeyStoreException;
import java.security.cert.Certificate;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Base64;
import java.util.Collections;
import java.util.List;
import java.util.Optional;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.security.ssl.SSLFactory;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Copies the key stores that ssl-server.xml names into the PEM files that the daemon follows. */
final class TlsFiles {
  private static final Logger LOG = LoggerFactory.getLogger(TlsFiles.class);
  private static final String KEY_STORE = "ssl.server.keystore";
  private static final String TRUST_STORE = "ssl.server.truststore";

  private final Settings settings;
  private final Configuration server;

  TlsFiles(Settings settings) {
    this.settings = settings;
    server = SSLFactory.readSSLConfiguration(settings.conf, SSLFactory.Mode.SERVER);
  }

  /** The key and its chain share a file, so that a renewal replaces both at once. */
  static Path identity(Settings settings) {
    return settings.ownDir().resolve("identity.pem");
  }

  static Path authorities(Settings settings) {
    return settings.ownDir().resolve("client-authorities.pem");
  }

  /** Returns how often Hadoop would look for renewed stores, if at all. */
  Optional<Duration> refreshInterval() {
    long millis = server.getLong("ssl.server.stores.reload.interval", 10_000);
    return millis > 0 ? Optional.of(Duration.ofMillis(millis)) : Optional.empty();
  }

  /** Rewrites each file whose store has changed. A store that cannot be read changes nothing. */
  void refresh() throws IOException {
    export(KEY_STORE, identity(settings), this::identityPem);
    if (Settings.strictBoolean(settings.conf, SSLFactory.SSL_REQUIRE_CLIENT_CERT_KEY, false)) {
      export(TRUST_STORE, authorities(settings), TlsFiles::authoritiesPem);
    }
  }

  private interface Encoder {
    String encode(KeyStore store) throws GeneralSecurityException, IOException;
  }

  private void export(String prefix, Path file, Encoder encoder) throws IOException {
    String location = server.getTrimmed(prefix + ".location", "");
    if (location.isEmpty()) {
      throw new IOException("encrypted shuffle needs " + prefix + ".location in ssl-server.xml");
    }
    String pem;
    try (InputStream in = Files.newInputStream(Paths.get(location))) {
      KeyStore store = KeyStore.getInstance(server.getTrimmed(prefix + ".type", "jks"));
      store.load(in, password(prefix + ".password"));
      pem = encoder.encode(store);
    } catch (GeneralSecurityException | IOException e) {
      throw new IOException("cannot use " + location + " (" + prefix + ".location): " + e, e);
    }
    if (PrivateFiles.replace(file, pem.getBytes(StandardCharsets.US_ASCII), PrivateFiles.DATA)) {
      LOG.info("Wrote {} from {}", file, location);
    }
  }

  /** Asks Hadoop's credential providers too. Returns null for no password. */
  private char[] password(String key) throws IOException {
    char[] password = server.getPassword(key);
    return password == null || password.length == 0 ? null : password;
  }

  private String identityPem(KeyStore store) throws GeneralSecurityException, IOException {
    String alias = keyAlias(store);
    char[] password = password(KEY_STORE + ".keypassword");
    if (password == null) {
      password = password(KEY_STORE + ".password");
    }
    if (password == null) {
      throw new KeyStoreException(KEY_STORE + ".password is not set");
    }
    byte[] key = store.getKey(alias, password).getEncoded();
    if (key == null) {
      throw new KeyStoreException("the key " + alias + " cannot be exported");
    }
    StringBuilder pem = new StringBuilder(pem("PRIVATE KEY", key));
    for (Certificate certificate : store.getCertificateChain(alias)) {
      pem.append(pem("CERTIFICATE", certificate.getEncoded()));
    }
    return pem.toString();
  }

  private String keyAlias(KeyStore store) throws KeyStoreException {
    String wanted = settings.conf.getTrimmed(Settings.KEY_ALIAS, "");
    List<String> keys = new ArrayList<>();
    for (String alias : Collections.list(store.aliases())) {
      if (store.entryInstanceOf(alias, KeyStore.PrivateKeyEntry.class)) {
        if (alias.equalsIgnoreCase(wanted)) {
          return alias;
        }
        keys.add(alias);
      }
    }
    if (keys.size() != 1 || !wanted.isEmpty()) {
      throw new KeyStoreException(
          "it must hold one private key, or " + Settings.KEY_ALIAS + " must name one; it holds " + keys);
    }
    return keys.get(0);
  }

  private static String authoritiesPem(KeyStore store) throws GeneralSecurityException {
    List<String> aliases = Collections.list(store.aliases());
    Collections.sort(aliases);
    StringBuilder pem = new StringBuilder();
    for (String alias : aliases) {
      Certificate certificate = store.getCertificate(alias);
      if (certificate != null) {
        pem.append(pem("CERTIFICATE", certificate.getEncoded()));
      }
    }
    if (pem.length() == 0) {
      throw new KeyStoreException("it holds no certificate");
    }
    return pem.toString();
  }

  private static String pem(String label, byte[] der) {
    String text = Base64.getMimeEncoder(64, new byte[] {'\n'}).encodeToString(der);
    return "-----BEGIN " + label + "-----\n" + text + "\n-----END " + label + "-----\n";
  }
}
