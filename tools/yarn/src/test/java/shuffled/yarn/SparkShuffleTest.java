package shuffled.yarn;

import static java.nio.charset.StandardCharsets.ISO_8859_1;
import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static shuffled.yarn.TestNode.assertRefused;
import static shuffled.yarn.TestNode.await;

import java.io.ByteArrayOutputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.net.InetAddress;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.Base64;
import java.util.List;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.apache.hadoop.yarn.api.records.ApplicationId;
import org.apache.hadoop.yarn.server.api.ApplicationInitializationContext;
import org.apache.hadoop.yarn.server.api.ApplicationTerminationContext;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class SparkShuffleTest {
  private static final ApplicationId APP = ApplicationId.newInstance(1700000000000L, 7);
  private static final String UNSTORED = "{\"secret\":\"sesame\",\"spark.yarn.shuffle.server.recovery.disabled\":true}";

  private final SparkShuffle service = new SparkShuffle();
  private TestNode node;

  @BeforeEach
  void createNode(@TempDir Path dir) throws IOException {
    node = new TestNode(dir);
    node.conf.setInt("spark.shuffle.service.port", 0);
  }

  @AfterEach
  void closeNode() throws Exception {
    node.close();
  }

  private void launchContainer(String serviceData) {
    service.initializeApplication(
        new ApplicationInitializationContext("alice", APP, ByteBuffer.wrap(serviceData.getBytes(UTF_8))));
  }

  /** Says whether any of the files that hold applications has the secret, as it is or in Base64. */
  private boolean isStored(String secret) throws IOException {
    try (Stream<Path> own = Files.list(node.stateDir.resolve("yarn/apps"))) {
      for (Path file : Stream.concat(own, Stream.of(node.stateDir.resolve("state.db"))).collect(Collectors.toList())) {
        String content = new String(Files.readAllBytes(file), ISO_8859_1);
        if (content.contains(secret) || content.contains(Base64.getEncoder().encodeToString(secret.getBytes(UTF_8)))) {
          return true;
        }
      }
    }
    return false;
  }

  private void registerExecutor() throws IOException {
    ByteArrayOutputStream payload = new ByteArrayOutputStream();
    DataOutputStream fields = new DataOutputStream(payload);
    fields.writeByte(2);
    writeString(fields, APP.toString());
    writeString(fields, "1");
    fields.writeInt(1);
    writeString(fields, node.disk.toString());
    fields.writeInt(64);
    writeString(fields, "sort");
    int length = 21 + payload.size();
    ByteBuffer frame = ByteBuffer.allocate(length).putLong(length).put((byte) 3).putLong(1).putInt(payload.size());
    try (Socket socket = new Socket(InetAddress.getLoopbackAddress(), node.status().port("spark"))) {
      socket.getOutputStream().write(frame.put(payload.toByteArray()).array());
      assertEquals(0, socket.getInputStream().read());
    }
  }

  private static void writeString(DataOutputStream out, String text) throws IOException {
    byte[] bytes = text.getBytes(UTF_8);
    out.writeInt(bytes.length);
    out.write(bytes);
  }

  private Requirements requirements(Port... ports) {
    return new Requirements(new Settings(node.conf), Arrays.asList(ports));
  }

  @Test
  void withoutAuthenticationKeepsNoSecretAndForgetsExecutorsAtTheEnd() throws Exception {
    node.start(new MapReduceShuffle(), service);
    launchContainer("sesame");
    registerExecutor();
    assertEquals(1, node.status().spark("executors").asInt());
    assertFalse(isStored("sesame"));
    service.stopApplication(new ApplicationTerminationContext(APP));
    await("the executor is forgotten", () -> node.status().spark("executors").asInt() == 0);
  }

  @Test
  void withAuthenticationRegistersOnlyAnApplicationThatHasASecret() throws Exception {
    node.writeSite("spark-shuffle-site.xml", "spark.authenticate", "true");
    node.start(service);
    assertTrue(node.status().spark("authenticate").asBoolean());
    for (String data : new String[] {"", "{}", "{\"secret\":null}", "{\"secret\":"}) {
      launchContainer(data);
    }
    assertFalse(node.knows(APP.toString()));
    launchContainer("0123456789");
    await("the secret is stored", () -> node.knows(APP.toString()) && isStored("0123456789"));
    service.stopApplication(new ApplicationTerminationContext(APP));
    await("the application is forgotten", () -> !node.knows(APP.toString()));
  }

  @Test
  void anUnstoredSecretIsNeverWrittenAndComesBackWithTheNextContainer() throws Exception {
    node.conf.setBoolean("spark.authenticate", true);
    node.start(service);
    int first = node.status().pid();
    TestNode.signal("STOP", first); // The secret has to wait for its delivery.
    try {
      launchContainer(UNSTORED);
      assertFalse(isStored("sesame"));
    } finally {
      TestNode.signal("CONT", first);
    }
    await("the application is registered", () -> node.knows(APP.toString()));
    assertFalse(isStored("sesame"));

    TestNode.signal("KILL", first);
    await("a new daemon answers", () -> node.status().pid() != first);
    launchContainer(UNSTORED);
    await("the application is registered again", () -> node.knows(APP.toString()));
  }

  @Test
  void translatesSparksSettingsAndLeavesTlsToHadoop() {
    node.conf.unset("spark.shuffle.service.port");
    node.conf.setBoolean("mapreduce.shuffle.ssl.enabled", true);
    node.conf.setBoolean("spark.authenticate", true);
    node.conf.setBoolean("spark.network.sasl.serverAlwaysEncrypt", true);
    node.conf.setInt("spark.network.crypto.authEngineVersion", 2);
    Port[] ports = {service.port(node.conf), new MapReduceShuffle().port(node.conf)};
    List<String> arguments =
        requirements(ports).arguments(Stream.of(ports).collect(Collectors.toMap(port -> port, port -> port.number)));
    assertEquals(
        Arrays.asList(
            "--spark-listen=127.0.0.1:7337", "--spark-no-tls", "--spark-authenticate", "--spark-aes-version=2",
            "--spark-require-aes"),
        arguments.stream().filter(argument -> argument.startsWith("--spark")).collect(Collectors.toList()));
    assertTrue(requirements(ports).tls);

    String lax = "{\"pid\":1,\"protocols\":{\"spark\":{\"listen\":\":7337\"}},\"spark\":{\"tls\":true,\"aes_version\":1}}";
    assertRefused(
        () -> requirements(ports).check(new Status(lax)),
        "--spark-no-tls", "--spark-authenticate", "--spark-aes-version", "--spark-require-aes");
  }

  @Test
  void refusesByNameWhatItCannotHonour() {
    String[][] settings = {
      {"spark.ssl.rpc.enabled", "true"},
      {"spark.network.crypto.cipher", "AES/GCM/NoPadding"},
      {"spark.network.crypto.authEngineVersion", "3"},
      {"spark.authenticate", "ture"},
    };
    for (String[] setting : settings) {
      node.conf.set(setting[0], setting[1]);
      assertRefused(() -> service.port(node.conf), setting[0]);
      node.conf.unset(setting[0]);
    }
  }
}
