package shuffled.yarn;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static shuffled.yarn.TestNode.assertRefused;

import java.io.IOException;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import java.util.stream.Collectors;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class RequirementsTest {
  private TestNode node;

  @BeforeEach
  void createNode(@TempDir Path dir) throws IOException {
    node = new TestNode(dir);
    for (String key : new String[] {Settings.BIND_HOST, "mapreduce.shuffle.port", "tez.shuffle.port"}) {
      node.conf.unset(key);
    }
  }

  private List<String> arguments() {
    List<Port> ports = Arrays.asList(new TezShuffle().port(node.conf), new MapReduceShuffle().port(node.conf));
    return new Requirements(new Settings(node.conf), ports)
        .arguments(ports.stream().collect(Collectors.toMap(port -> port, port -> port.number)));
  }

  private void assertArguments(String... wanted) {
    List<String> actual = arguments();
    assertTrue(actual.containsAll(Arrays.asList(wanted)), actual::toString);
  }

  @Test
  void listensWhereStockDoes() {
    assertEquals(
        Arrays.asList(
            "--supervise", "--state-dir=" + node.stateDir, "--dirs=" + node.disk,
            "--listen=:13562", "--tez-listen=:13563", "--hmac-algorithm=HmacSHA1"),
        arguments());
  }

  @Test
  void bracketsAnIpv6Host() {
    node.conf.set(Settings.BIND_HOST, "::1");
    assertArguments("--listen=[::1]:13562");
  }

  @Test
  void readsMapredSiteThoughTheNodeManagerDoesNot() throws IOException {
    node.writeSite(
        "mapred-site.xml",
        "mapreduce.shuffle.port", "4000",
        "mapreduce.shuffle.connection-keep-alive.enable", "true",
        "mapreduce.shuffle.connection-keep-alive.timeout", "7",
        "mapreduce.shuffle.manage.os.cache", "true",
        "mapreduce.shuffle.readahead.bytes", "1024",
        "mapreduce.reduce.shuffle.indexcache.mb", "100");
    node.conf.setInt("tez.shuffle.indexcache.mb", 28);
    assertArguments(
        "--listen=:4000", "--keep-alive", "--idle-timeout=7s", "--drop-behind", "--read-ahead=1024",
        "--index-cache=128MiB");
  }

  @Test
  void stocksDefaultsDoNotDisplaceOurs() throws IOException {
    List<String> ours = arguments();
    node.writeSite(
        "mapred-default.xml",
        "mapreduce.shuffle.connection-keep-alive.timeout", "5", "mapreduce.shuffle.manage.os.cache", "true");
    node.conf.addResource("mapred-default.xml");
    assertEquals(ours, arguments());
  }

  @Test
  void theMoreGenerousConnectionLimitHolds() {
    node.conf.setInt("mapreduce.shuffle.max.connections", 10);
    assertFalse(arguments().toString().contains("--max-connections"));
    node.conf.setInt("tez.shuffle.max.connections", 20);
    assertArguments("--max-connections=20");
  }

  @Test
  void refusesToEncryptOnlyOnePort() {
    node.conf.setBoolean("mapreduce.shuffle.ssl.enabled", true);
    assertRefused(this::arguments, "mapreduce.shuffle.ssl.enabled", "tez.shuffle.ssl.enabled");
  }

  @Test
  void aMisspeltSwitchDoesNotTurnEncryptionOff() {
    node.conf.set("mapreduce.shuffle.ssl.enabled", "yes");
    assertRefused(this::arguments, "mapreduce.shuffle.ssl.enabled", "true or false");
  }

  @Test
  void refusesAnAlgorithmThatTezWouldUseAndHadoopWouldNot() {
    node.conf.set(Port.HMAC_ALGORITHM, "HmacSHA256");
    assertRefused(this::arguments, "hadoop signs with HmacSHA1", "tez with HmacSHA256");
  }
}
