package shuffled.yarn;

import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Base64;
import java.util.List;

/** Calls the daemon by running shufflectl. */
final class Shufflectl implements Registrations.Daemon {
  private static final byte[] NO_INPUT = {};

  private final Path program;
  private final Path stateDir;

  Shufflectl(Path bin, Path stateDir) {
    this.program = bin.resolve("shufflectl");
    this.stateDir = stateDir;
  }

  Status status() throws IOException {
    return new Status(run(NO_INPUT, "status", "--output=json"));
  }

  @Override
  public boolean answers() {
    try {
      status();
      return true;
    } catch (IOException e) {
      return false;
    }
  }

  @Override
  public void add(String app, String user, byte[] secret) throws IOException {
    add(app, user, secret, false);
  }

  @Override
  public void addToMemory(String app, String user, byte[] secret) throws IOException {
    add(app, user, secret, true);
  }

  private void add(String app, String user, byte[] secret, boolean memoryOnly) throws IOException {
    // Every user can read a command line, so the secret goes by standard input.
    run(
        Base64.getEncoder().encode(secret),
        "app", "add", app, "--user=" + user, "--secret-file=-", "--secret-encoding=base64",
        "--memory-only=" + memoryOnly);
  }

  @Override
  public void remove(String app) throws IOException {
    run(NO_INPUT, "app", "remove", app);
  }

  private String run(byte[] input, String... args) throws IOException {
    List<String> command = new ArrayList<>();
    command.add(program.toString());
    command.addAll(Arrays.asList(args));
    command.add("--state-dir=" + stateDir);
    return Programs.run(command, input);
  }
}
