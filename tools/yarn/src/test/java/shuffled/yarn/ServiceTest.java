package shuffled.yarn;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static shuffled.yarn.TestNode.assertRefused;
import static shuffled.yarn.TestNode.await;

import java.io.File;
import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.attribute.PosixFilePermissions;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Base64;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;
import org.apache.hadoop.util.ApplicationClassLoader;
import org.apache.hadoop.yarn.api.records.ApplicationId;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.api.ApplicationInitializationContext;
import org.apache.hadoop.yarn.server.api.ApplicationTerminationContext;
import org.apache.hadoop.yarn.server.api.AuxiliaryService;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class ServiceTest {
  private static final ApplicationId APP = ApplicationId.newInstance(1700000000000L, 7);
  private static final String JOB = "job_1700000000000_0007";
  // It begins with a byte-order mark and ends in a line feed, which a secret in text would lose.
  private static final byte[] SECRET = {(byte) 0xef, (byte) 0xbb, (byte) 0xbf, 0, (byte) 0xff, '\r', '\n'};
  private static final String SECRET_HEX = "efbbbf00ff0d0a";

  private TestNode node;
  private Process outsider;

  @BeforeEach
  void createNode(@TempDir Path dir) throws IOException {
    node = new TestNode(dir);
  }

  @AfterEach
  void closeNode() throws Exception {
    node.close();
    if (outsider != null) {
      outsider.destroyForcibly().waitFor();
    }
  }

  private AuxiliaryService startWithJob() throws Exception {
    AuxiliaryService service = new MapReduceShuffle();
    node.start(service);
    service.initializeApplication(new ApplicationInitializationContext("alice", APP, TestNode.token(SECRET)));
    node.shufflectl(
        "key\tvalue\n".getBytes(UTF_8),
        "write", "--dir=" + node.disk, "--app=" + JOB, "--user=alice", "--map=m0", "--partitions=1", "--codec=none");
    await("the job is registered", () -> node.knows(JOB));
    return service;
  }

  private void assertServes(int port) throws IOException {
    assertEquals(
        "key\tvalue",
        node.shufflectl(
            SECRET_HEX.getBytes(UTF_8),
            "fetch", "--host=127.0.0.1:" + port, "--app=" + JOB, "--secret-file=-", "--secret-encoding=hex",
            "--partition=0", "--maps=m0", "--codec=none"));
  }

  /** Copies the programs out of the jar, as a package would install them. */
  private Path installPrograms(String name) throws IOException {
    Path bin = Files.createDirectory(node.dir.resolve(name));
    Path unpacked = Programs.install(new Settings(node.conf));
    for (String program : new String[] {"shuffled", "shufflectl"}) {
      Files.copy(unpacked.resolve(program), bin.resolve(program));
    }
    return bin;
  }

  /** Starts a daemon as an init system would. */
  private void startOutsider(String... args) throws Exception {
    PrivateFiles.directory(PrivateFiles.directory(node.stateDir).resolve("yarn"));
    List<String> command = new ArrayList<>(Arrays.asList(args));
    command.add(0, installPrograms("packaged").resolve("shuffled").toString());
    command.addAll(Arrays.asList("--state-dir=" + node.stateDir, "--listen=127.0.0.1:0"));
    outsider = Programs.builder(command).redirectOutput(node.dir.resolve("outsider.log").toFile()).start();
    await("the daemon answers", node.control()::answers);
  }

  @Test
  void servesAnApplicationFromItsFirstContainerToItsEnd() throws Exception {
    AuxiliaryService service = startWithJob();
    assertServes(service.getMetaData().getInt());
    service.stopApplication(new ApplicationTerminationContext(APP));
    await("the job is forgotten", () -> !node.knows(JOB));
  }

  @Test
  void twoServicesShareOneDaemonUntilBothHaveStopped() throws Exception {
    AuxiliaryService mapReduce = new MapReduceShuffle();
    AuxiliaryService tez = new TezShuffle();
    node.start(mapReduce, tez);
    assertEquals(node.status().port("hadoop"), mapReduce.getMetaData().getInt());
    assertEquals(node.status().port("tez"), tez.getMetaData().getInt());
    mapReduce.stop();
    assertTrue(node.control().answers());
    tez.stop();
    assertFalse(node.control().answers());
  }

  @Test
  void tezAloneLeavesMapReducesPortToTheStockHandler() throws Exception {
    node.start(new TezShuffle());
    assertEquals(0, node.status().port("hadoop"));
  }

  @Test
  void withRecoveryTheSameDaemonServesThroughARestart() throws Exception {
    node.conf.setBoolean(YarnConfiguration.NM_RECOVERY_ENABLED, true);
    int port = startWithJob().getMetaData().getInt();
    int pid = node.status().pid();
    node.stop();
    assertServes(port);

    AuxiliaryService restarted = new MapReduceShuffle();
    node.start(restarted);
    assertEquals(pid, node.status().pid());
    assertEquals(port, restarted.getMetaData().getInt());
    restarted.stopApplication(new ApplicationTerminationContext(APP));
    await("the job is forgotten", () -> !node.knows(JOB));
  }

  @Test
  void attachesToABusyDaemonWhoseStatusOverflowsAPipe() throws Exception {
    node.conf.setBoolean(YarnConfiguration.NM_RECOVERY_ENABLED, true);
    int port = startWithJob().getMetaData().getInt();
    for (int i = 0; i < 130; i++) {
      String name = String.format("%0255d", i);
      node.control().add(name, name, SECRET);
    }
    assertTrue(node.shufflectl(new byte[0], "status", "--output=json", "--state-dir=" + node.stateDir).length() > 1 << 16);
    node.stop();
    node.start(new MapReduceShuffle());
    assertServes(port);
  }

  @Test
  void withoutRecoveryARestartForgetsOurApplicationsAndNoOthers() throws Exception {
    startWithJob();
    node.control().add("someone-elses", "bob", SECRET);
    node.stop();
    node.start(new MapReduceShuffle());
    assertFalse(node.knows(JOB));
    assertTrue(node.knows("someone-elses"));
  }

  @Test
  void aNewProgramReplacesTheDaemonUnderTheSameSupervisor() throws Exception {
    node.conf.setBoolean(YarnConfiguration.NM_RECOVERY_ENABLED, true);
    int port = startWithJob().getMetaData().getInt();
    Status before = node.status();
    node.stop();

    node.conf.set(Settings.BIN_DIR, installPrograms("upgrade").toString());
    node.start(new MapReduceShuffle());
    assertNotEquals(before.pid(), node.status().pid());
    assertEquals(before.supervisorPid(), node.status().supervisorPid());
    assertServes(port);
  }

  @Test
  void changedSettingsReachADaemonThatOutlivedTheNodeManager() throws Exception {
    node.conf.setBoolean(YarnConfiguration.NM_RECOVERY_ENABLED, true);
    int port = startWithJob().getMetaData().getInt();
    node.stop();
    node.conf.set("hadoop.security.authentication", "kerberos");
    node.start(new MapReduceShuffle());
    assertTrue(node.status().checkOwner());
    assertEquals(port, node.status().port("hadoop"));
  }

  @Test
  void aKilledSupervisorComesBackOnTheSamePort() throws Exception {
    int port = startWithJob().getMetaData().getInt();
    int killed = node.status().supervisorPid();
    TestNode.signal("KILL", killed);
    await("another supervisor runs", () -> node.status().supervisorPid() != killed);
    assertServes(port);
  }

  @Test
  void theDepartingDaemonOfAKilledSupervisorIsNotMistakenForAnOperators() throws Exception {
    node.conf.setBoolean(YarnConfiguration.NM_RECOVERY_ENABLED, true);
    int port = startWithJob().getMetaData().getInt();
    Status old = node.status();
    node.stop();
    CompletableFuture<Void> restart;
    try (Socket reader = new Socket(InetAddress.getLoopbackAddress(), port)) {
      beginLargeFetch(reader);
      TestNode.signal("KILL", old.supervisorPid());
      restart = CompletableFuture.runAsync(() -> node.start(new MapReduceShuffle()));
      assertThrows(TimeoutException.class, () -> restart.get(2, TimeUnit.SECONDS));
    }
    restart.get();
    assertNotEquals(old.supervisorPid(), node.status().supervisorPid());
  }

  /** Asks for more than the sockets' buffers hold, and reads one byte of it. */
  private void beginLargeFetch(Socket socket) throws Exception {
    byte[] line = new byte[16 << 20];
    Arrays.fill(line, (byte) 'x');
    node.shufflectl(
        line, "write", "--dir=" + node.disk, "--app=" + JOB, "--user=alice", "--map=big", "--partitions=1", "--codec=none");
    String target = "/mapOutput?job=" + JOB + "&reduce=0&map=big";
    Mac mac = Mac.getInstance("HmacSHA1");
    mac.init(new SecretKeySpec(SECRET, "HmacSHA1"));
    String signature = Base64.getEncoder().encodeToString(mac.doFinal((socket.getPort() + target).getBytes(UTF_8)));
    String request =
        "GET " + target + " HTTP/1.1\r\nHost: localhost\r\nname: mapreduce\r\nversion: 1.0.0\r\nUrlHash: " + signature + "\r\n\r\n";
    socket.getOutputStream().write(request.getBytes(UTF_8));
    assertEquals('H', socket.getInputStream().read());
  }

  @Test
  void aStalePidFileGetsNoStrangerSignalled() throws Exception {
    Path pidFile = PrivateFiles.directory(PrivateFiles.directory(node.stateDir).resolve("yarn")).resolve("supervisor.pid");
    outsider = new ProcessBuilder("/bin/sh", "-c", "echo $$ >\"$0\"; exec sleep 300", pidFile.toString()).start();
    await("the pid file is written", () -> Files.size(pidFile) > 0);
    node.start(new MapReduceShuffle());
    node.stop();
    assertTrue(outsider.isAlive());
  }

  @Test
  void attachesToADaemonThatSomethingElseRunsAndLeavesItRunning() throws Exception {
    startOutsider("--dirs=" + node.disk);
    int port = startWithJob().getMetaData().getInt();
    node.stop();
    assertEquals(0, node.status().supervisorPid());
    assertServes(port);
  }

  @Test
  void refusesToAttachToADaemonThatDoesNotFit() throws Exception {
    startOutsider("--dirs=" + Files.createDirectory(node.dir.resolve("other")), "--hmac-algorithm=HmacSHA512");
    node.conf.set("hadoop.security.authentication", "kerberos");
    node.conf.setInt("mapreduce.shuffle.port", 1);
    node.conf.setBoolean("mapreduce.shuffle.ssl.enabled", true);
    node.conf.setBoolean("tez.shuffle.ssl.enabled", true);
    node.conf.setBoolean("hadoop.ssl.require.client.cert", true);
    assertRefused(
        () -> node.start(new MapReduceShuffle(), new TezShuffle()),
        "mapreduce.shuffle.port is 1", "lacks --tez-listen", "--dirs lacks " + node.disk, "TLS is off",
        "lacks --tls-client-ca", "lacks --check-owner", "HmacSHA512");
    assertTrue(outsider.isAlive());
  }

  @Test
  void startsNoDaemonWhenToldNotTo() {
    node.conf.setBoolean(Settings.MANAGED, false);
    node.conf.set(Settings.START_TIMEOUT, "1ms");
    assertRefused(() -> node.start(new MapReduceShuffle()), "no daemon is running");
  }

  @Test
  void extraArgumentsCannotWeakenSecurity() {
    node.conf.setBoolean(Settings.OUTLIVE, true);
    node.conf.set("hadoop.security.authentication", "kerberos");
    node.conf.set(Settings.EXTRA_ARGS, "--check-owner=false");
    assertRefused(() -> node.start(new MapReduceShuffle()), "lacks --check-owner");
    assertFalse(node.control().answers());
  }

  @Test
  void aDaemonThatCannotStartStopsTheNodeManagerAndSaysWhy() throws Exception {
    try (ServerSocket taken = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
      node.conf.setInt("mapreduce.shuffle.port", taken.getLocalPort());
      assertRefused(() -> node.start(new MapReduceShuffle()), "address already in use");
    }
  }

  @Test
  void refusesAnAlgorithmThatTheDaemonLacks() {
    node.conf.set(Port.HMAC_ALGORITHM, "HmacSM3");
    assertRefused(() -> node.start(new TezShuffle()), "HmacSM3");
  }

  @Test
  void aFailedDiskDoesNotStopTheNode() throws Exception {
    Path broken = Files.createFile(node.dir.resolve("not-a-directory")).resolve("disk");
    node.conf.set(YarnConfiguration.NM_LOCAL_DIRS, broken + ", file://" + node.disk);
    assertServes(startWithJob().getMetaData().getInt());
  }

  @Test
  void refusesAStateDirectoryThatOthersCanEnter() throws Exception {
    Files.setPosixFilePermissions(Files.createDirectories(node.stateDir), PosixFilePermissions.fromString("rwxrwxrwx"));
    assertRefused(() -> node.start(new MapReduceShuffle()), "0700");
  }

  @Test
  void servicesInSeparateClassLoadersAreToldToShareOne() throws Exception {
    String classes = new File(Node.class.getProtectionDomain().getCodeSource().getLocation().toURI()).getPath();
    try (ApplicationClassLoader apart =
        new ApplicationClassLoader(classes, getClass().getClassLoader(), Arrays.asList("java.", "org."))) {
      AuxiliaryService tez =
          (AuxiliaryService) apart.loadClass(TezShuffle.class.getName()).getConstructor().newInstance();
      assertRefused(() -> node.start(new MapReduceShuffle(), tez), "one class loader");
    }
  }

  @Test
  void theHealthScriptReportsOnlyADaemonThatDoesNotAnswer() throws Exception {
    node.start(new MapReduceShuffle());
    assertEquals("shuffled is serving", TestNode.run("./shuffled-health.sh", node.stateDir.toString(), "0"));
    node.stop();
    String report = TestNode.run("./shuffled-health.sh", node.stateDir.toString(), "0");
    assertTrue(report.startsWith("ERROR") && report.contains("no daemon is running"), report);
    assertTrue(TestNode.run("./shuffled-health.sh").startsWith("ERROR usage"));
  }

  @Test
  void aMalformedTokenIsRefusedWithoutAllocatingWhatItClaims() throws Exception {
    byte[] huge = {0, (byte) 0x8c, 0x7f, (byte) 0xff, (byte) 0xff, (byte) 0xff};
    for (byte[] bytes : new byte[][] {{}, {0}, {0, 0}, {0, 2, 1}, {-1}, huge}) {
      assertThrows(IOException.class, () -> JobTokenService.password(ByteBuffer.wrap(bytes)));
    }
    assertThrows(IOException.class, () -> JobTokenService.password(null));
  }

  @Test
  void jobNumbersGrowPastFourDigits() {
    assertEquals("job_5_12345", JobTokenService.jobId(ApplicationId.newInstance(5, 12345)));
  }
}
