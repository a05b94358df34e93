package shuffled.yarn;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.List;

/** What a running daemon says of itself. */
final class Status {
  private static final ObjectMapper JSON = new ObjectMapper();

  private final JsonNode status;

  Status(String json) throws IOException {
    status = JSON.readTree(json);
    if (status == null || !status.path("pid").isInt()) {
      throw new IOException("not the status of a daemon: " + json);
    }
  }

  int pid() {
    return status.path("pid").asInt();
  }

  /** Returns 0 if the daemon has no supervisor. */
  int supervisorPid() {
    return status.path("supervisor_pid").asInt();
  }

  String version() {
    return status.path("version").asText();
  }

  /** Returns 0 if the daemon does not serve the protocol. */
  int port(String protocol) {
    String address = status.path("protocols").path(protocol).path("listen").asText(":0");
    return Integer.parseInt(address.substring(address.lastIndexOf(':') + 1));
  }

  List<Path> dirs() {
    List<Path> dirs = new ArrayList<>();
    status.path("dirs").forEach(dir -> dirs.add(Paths.get(dir.asText())));
    return dirs;
  }

  boolean tls() {
    return status.path("tls").asBoolean();
  }

  boolean clientCertificates() {
    return status.path("tls_client_certs").asBoolean();
  }

  boolean checkOwner() {
    return status.path("check_owner").asBoolean();
  }

  /** Returns one of the settings of Spark's port. */
  JsonNode spark(String name) {
    return status.path("spark").path(name);
  }

  String hmacAlgorithm() {
    return status.path("hmac_algorithm").asText();
  }
}
