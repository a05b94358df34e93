package shuffled.yarn;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Collection;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.OptionalLong;
import java.util.function.Function;
import java.util.stream.Collectors;
import java.util.stream.LongStream;
import org.apache.hadoop.security.ssl.SSLFactory;

/**
 * What the services together ask of their one daemon, as a command line and as a test of a daemon
 * that is running. Where two services differ, tuning takes the more generous value, and security
 * is refused.
 */
final class Requirements {
  final boolean tls;

  private final Settings settings;
  private final List<Port> ports;
  /** The ports that speak HTTP, which are all but Spark's. */
  private final List<Port> http;
  private final boolean clientCertificates;
  private final String hmacAlgorithm;

  Requirements(Settings settings, Collection<Port> wanted) {
    this.settings = settings;
    ports = new ArrayList<>(wanted);
    ports.sort(Comparator.comparing(port -> port.protocol));
    http = ports.stream().filter(port -> !port.spark.isPresent()).collect(Collectors.toList());
    Port first = (http.isEmpty() ? ports : http).get(0);
    tls = first.tls;
    hmacAlgorithm = first.hmacAlgorithm;
    for (Port port : http) {
      if (port.tls != tls) {
        throw new IllegalArgumentException(
            String.format(
                "%sssl.enabled and %sssl.enabled differ, but shuffled encrypts all its ports or none",
                first.prefix, port.prefix));
      }
      if (!port.hmacAlgorithm.equalsIgnoreCase(hmacAlgorithm)) {
        throw new IllegalArgumentException(
            String.format(
                "with this value of %s, %s signs with %s and %s with %s, but shuffled has one"
                    + " algorithm for all its ports",
                Port.HMAC_ALGORITHM, first.protocol, hmacAlgorithm, port.protocol, port.hmacAlgorithm));
      }
    }
    clientCertificates =
        tls && Settings.strictBoolean(settings.conf, SSLFactory.SSL_REQUIRE_CLIENT_CERT_KEY, false);
  }

  /** Returns the daemon's arguments, given the number that each port is to have. */
  List<String> arguments(Map<Port, Integer> numbers) {
    List<String> args = new ArrayList<>();
    args.add("--supervise");
    args.add("--state-dir=" + settings.stateDir);
    args.add("--dirs=" + settings.localDirs.stream().map(Path::toString).collect(Collectors.joining(",")));
    if (ports.stream().noneMatch(port -> port.flag.equals("--listen"))) {
      args.add("--listen="); // Its default is the port of a stock handler that may run beside us.
    }
    String host = settings.bindHost.contains(":") ? "[" + settings.bindHost + "]" : settings.bindHost;
    for (Port port : ports) {
      args.add(port.flag + "=" + host + ":" + numbers.get(port));
    }
    addSecurity(args);
    addTuning(args);
    args.addAll(settings.extraArgs);
    return args;
  }

  private void addSecurity(List<String> args) {
    if (!http.isEmpty()) {
      args.add("--hmac-algorithm=" + hmacAlgorithm);
    }
    ports.forEach(port -> port.spark.ifPresent(security -> security.addArguments(args)));
    if (settings.checkOwner) {
      args.add("--check-owner");
    }
    if (tls) {
      args.add("--tls-cert=" + TlsFiles.identity(settings));
      args.add("--tls-key=" + TlsFiles.identity(settings));
    }
    if (clientCertificates) {
      args.add("--tls-client-ca=" + TlsFiles.authorities(settings));
    }
  }

  private void addTuning(List<String> args) {
    if (ports.stream().allMatch(port -> port.maxConnections > 0)) {
      chosen(port -> OptionalLong.of(port.maxConnections))
          .max()
          .ifPresent(limit -> args.add("--max-connections=" + limit));
    }
    if (ports.stream().anyMatch(port -> port.keepAlive)) {
      args.add("--keep-alive");
    }
    if (ports.stream().anyMatch(port -> port.dropBehind)) {
      args.add("--drop-behind");
    }
    chosen(port -> port.idleSeconds).max().ifPresent(s -> args.add("--idle-timeout=" + s + "s"));
    chosen(port -> port.readAheadBytes).max().ifPresent(n -> args.add("--read-ahead=" + n));
    long indexCache = chosen(port -> port.indexCacheMebibytes).sum();
    if (indexCache > 0) {
      args.add("--index-cache=" + indexCache + "MiB");
    }
  }

  private LongStream chosen(Function<Port, OptionalLong> setting) {
    return ports.stream().map(setting).filter(OptionalLong::isPresent).mapToLong(OptionalLong::getAsLong);
  }

  /** Throws if the daemon would not serve this node's jobs, or would guard them less than asked. */
  void check(Status daemon) throws IOException {
    List<String> faults = new ArrayList<>();
    for (Port port : ports) {
      int actual = daemon.port(port.protocol);
      if (actual == 0) {
        faults.add("it lacks " + port.flag);
      } else if (port.number != 0 && actual != port.number) {
        faults.add(port.flag + " has port " + actual + ", but " + port.prefix + "port is " + port.number);
      } else {
        port.spark.ifPresent(security -> security.addFaults(daemon, faults));
      }
    }
    for (Path dir : settings.localDirs) {
      // A directory that is missing is on a failed disk, and is no reason to lose the node.
      if (Files.isDirectory(dir) && !daemon.dirs().contains(dir.toRealPath())) {
        faults.add("--dirs lacks " + dir);
      }
    }
    if (!http.isEmpty() && daemon.tls() != tls) {
      faults.add("TLS is " + (tls ? "off" : "on") + ", but " + http.get(0).prefix + "ssl.enabled is " + tls);
    }
    if (clientCertificates && !daemon.clientCertificates()) {
      faults.add("it lacks --tls-client-ca, which " + SSLFactory.SSL_REQUIRE_CLIENT_CERT_KEY + " calls for");
    }
    if (settings.checkOwner && !daemon.checkOwner()) {
      faults.add("it lacks --check-owner, which hadoop.security.authentication calls for");
    }
    if (!http.isEmpty() && !daemon.hmacAlgorithm().equalsIgnoreCase(hmacAlgorithm)) {
      faults.add("--hmac-algorithm is " + daemon.hmacAlgorithm() + ", but jobs sign with " + hmacAlgorithm);
    }
    if (!faults.isEmpty()) {
      throw new IOException(
          "the daemon in " + settings.stateDir + " does not fit this NodeManager: " + String.join("; ", faults));
    }
  }
}
