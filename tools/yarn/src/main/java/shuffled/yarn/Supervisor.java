package shuffled.yarn;

import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.nio.charset.Charset;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.List;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * The {@code shuffled --supervise} process that this NodeManager, or an earlier one, started.
 *
 * <p>It is known by a pid file and by its command line in /proc. A process that has merely
 * inherited the id has another command line, and is never signalled.
 */
final class Supervisor {
  private static final Logger LOG = LoggerFactory.getLogger(Supervisor.class);
  private static final long POLL_MILLIS = 50;

  /** The shell records its id and then becomes the daemon, in a session of its own. */
  private static final String LAUNCHER = "echo $$ >\"$0\" && exec setsid \"$@\"";

  private final Settings settings;
  private final Path program;
  private final Path pidFile;
  private final Shufflectl control;
  /** The last process that we started, if any. */
  private Process launched;
  /** Where that process began to write in the log. */
  private long logStart;

  Supervisor(Settings settings, Path bin, Shufflectl control) {
    this.settings = settings;
    this.program = bin.resolve("shuffled");
    this.pidFile = settings.ownDir().resolve("supervisor.pid");
    this.control = control;
  }

  boolean isRunning() {
    return (launched != null && launched.isAlive()) || !arguments().isEmpty();
  }

  /** Returns whether a daemon that something else started has the state directory. */
  boolean isDisplaced() {
    return !isRunning() && !orphanAnswers() && control.answers();
  }

  /** The daemon of a supervisor that was killed lives on until its transfers have finished. */
  private boolean orphanAnswers() {
    try {
      return control.status().supervisorPid() == pid();
    } catch (IOException | NumberFormatException none) {
      return false;
    }
  }

  /** Returns the arguments that it runs with, or none if it is not running. */
  List<String> arguments() {
    try {
      byte[] raw = Files.readAllBytes(Paths.get("/proc", Integer.toString(pid()), "cmdline"));
      List<String> words = Arrays.asList(new String(raw, Charset.defaultCharset()).split("\0"));
      if (words.contains(program.toString()) && words.contains("--supervise")) {
        return words.subList(words.indexOf(program.toString()) + 1, words.size());
      }
    } catch (IOException | NumberFormatException gone) {
      LOG.trace("No supervisor", gone);
    }
    return Collections.emptyList();
  }

  private int pid() throws IOException {
    return Integer.parseInt(new String(Files.readAllBytes(pidFile), StandardCharsets.US_ASCII).trim());
  }

  /** Makes the installed program serve with these arguments, disturbing clients as little as it can. */
  Status ensure(List<String> wanted) throws IOException, InterruptedException {
    if (!arguments().equals(wanted)) {
      if (isRunning()) {
        LOG.info("Restarting shuffled, which closes its ports for a moment: its settings have changed");
        stop();
      }
      long deadline = System.nanoTime() + settings.startTimeout.toNanos();
      while (orphanAnswers() && deadline - System.nanoTime() > 0) {
        Thread.sleep(POLL_MILLIS);
      }
      launch(wanted);
    }
    Status status = awaitDaemonOtherThan(0);
    if (!Files.isSameFile(program, Paths.get("/proc", Integer.toString(status.pid()), "exe"))) {
      LOG.info("Replacing shuffled {} with the installed program; its ports stay open", status.version());
      signal("HUP");
      status = awaitDaemonOtherThan(status.pid());
    }
    return status;
  }

  /** Starts the process, without waiting for it to serve. */
  void launch(List<String> arguments) throws IOException {
    List<String> command =
        new ArrayList<>(Arrays.asList("/bin/sh", "-c", LAUNCHER, pidFile.toString(), program.toString()));
    command.addAll(arguments);
    File log = settings.logFile.toFile();
    Files.createDirectories(settings.logFile.getParent());
    logStart = log.length();
    LOG.info("Starting {} {}; its log is {}", program, String.join(" ", arguments), log);
    // Nothing may tie it to this JVM: no pipe, and no working directory that could be removed.
    launched =
        Programs.builder(command)
            .directory(new File("/"))
            .redirectInput(new File("/dev/null"))
            .redirectOutput(ProcessBuilder.Redirect.appendTo(log))
            .start();
  }

  private Status awaitDaemonOtherThan(int oldPid) throws IOException, InterruptedException {
    long deadline = System.nanoTime() + settings.startTimeout.toNanos();
    String obstacle = "another daemon answers";
    while (deadline - System.nanoTime() > 0) {
      try {
        Status status = control.status();
        if (status.pid() != oldPid && !arguments().isEmpty() && status.supervisorPid() == pid()) {
          return status;
        }
      } catch (IOException e) {
        obstacle = e.getMessage();
      }
      if (!isRunning()) {
        throw new IOException("shuffled did not start. " + logTail());
      }
      Thread.sleep(POLL_MILLIS);
    }
    throw new IOException("shuffled is not serving within " + Settings.START_TIMEOUT + ": " + obstacle + ". " + logTail());
  }

  private String logTail() throws IOException {
    final int limit = 2000;
    try (RandomAccessFile log = new RandomAccessFile(settings.logFile.toFile(), "r")) {
      long length = log.length();
      log.seek(Math.min(length, Math.max(logStart, length - limit)));
      byte[] tail = new byte[(int) (length - log.getFilePointer())];
      log.readFully(tail);
      return settings.logFile + " ends: " + new String(tail, StandardCharsets.UTF_8).trim();
    }
  }

  /** Lets the transfers under way finish, and returns once the ports are closed. */
  void stop() throws IOException, InterruptedException {
    long deadline = System.nanoTime() + settings.startTimeout.toNanos();
    boolean asked = false;
    while (isRunning()) {
      if (deadline - System.nanoTime() < 0) {
        signal("KILL");
        throw new IOException("shuffled did not stop within " + Settings.START_TIMEOUT + ", and was killed");
      }
      asked = asked || signal("TERM"); // One just launched may have yet to write its pid file.
      Thread.sleep(POLL_MILLIS);
    }
  }

  private boolean signal(String name) throws IOException {
    if (arguments().isEmpty()) {
      return false;
    }
    Programs.run(Arrays.asList("/bin/sh", "-c", "kill -s " + name + " " + pid()), new byte[0]);
    return true;
  }
}
