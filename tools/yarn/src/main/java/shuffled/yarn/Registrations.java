package shuffled.yarn;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.nio.file.DirectoryStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.MessageDigest;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.concurrent.Executor;
import java.util.concurrent.TimeUnit;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Brings the daemon's applications into line with the NodeManager's, whichever of the two restarts.
 *
 * <p>YARN says once that an application has begun or ended, and ignores a failure. So each change
 * is written to a file first, and delivered again and again until the daemon has taken it. The file
 * holds a version byte, the phase, the user and the secret; the secret is dropped once the daemon
 * has stored it, and never written for an application that forbids that.
 */
final class Registrations {
  private static final Logger LOG = LoggerFactory.getLogger(Registrations.class);
  private static final int VERSION = 1;
  private static final byte[] NO_SECRET = {};

  /** Far above any real key, and well within a pipe's buffer. */
  static final int MAX_SECRET_BYTES = 1024;

  /** The daemon's side. Adding and removing are both safe to repeat. */
  interface Daemon {
    void add(String app, String user, byte[] secret) throws IOException;

    /** Like add, but the daemon stores nothing. */
    void addToMemory(String app, String user, byte[] secret) throws IOException;

    void remove(String app) throws IOException;

    boolean answers();
  }

  private enum Phase {
    ADDING,
    ADDED,
    REMOVING
  }

  private static final class Entry {
    final Phase phase;
    final String user;
    final byte[] secret;
    /** Set only while ADDING. */
    final boolean memoryOnly;
    boolean failureLogged;

    Entry(Phase phase, String user, byte[] secret) {
      this(phase, user, secret, false);
    }

    Entry(Phase phase, String user, byte[] secret, boolean memoryOnly) {
      this.memoryOnly = memoryOnly;
      this.phase = phase;
      this.user = user;
      this.secret = secret;
    }
  }

  private final Path dir;
  private final Daemon daemon;
  private final Executor courier;
  private final Duration patience;
  private final Map<String, Entry> entries = new HashMap<>(); // guarded by this
  /** Held for a round of deliveries, so that an application's changes arrive in order. */
  private final Object delivering = new Object();

  /**
   * Loads the changes that an earlier NodeManager left in dir. Deliveries run on courier, and
   * {@link #add} waits up to patience for its own.
   */
  Registrations(Path dir, Daemon daemon, Executor courier, Duration patience) throws IOException {
    this.dir = PrivateFiles.directory(dir);
    this.daemon = daemon;
    this.courier = courier;
    this.patience = patience;
    try (DirectoryStream<Path> files = Files.newDirectoryStream(dir)) {
      for (Path file : files) {
        String name = file.getFileName().toString();
        if (name.endsWith(PrivateFiles.PARTIAL)) {
          Files.delete(file);
        } else {
          entries.put(name, read(file));
        }
      }
    }
  }

  /**
   * Registers an application. If the file cannot be written this throws, but the daemon is still
   * told.
   */
  void add(String app, String user, byte[] secret) throws IOException {
    add(app, user, secret, false);
  }

  /**
   * With memoryOnly, neither this class nor the daemon stores the secret. Such a registration is
   * delivered each time, since the daemon may have restarted.
   */
  synchronized void add(String app, String user, byte[] secret, boolean memoryOnly) throws IOException {
    if (secret.length > MAX_SECRET_BYTES) {
      throw new IOException("the secret has " + secret.length + " bytes; the limit is " + MAX_SECRET_BYTES);
    }
    Entry known = entries.get(app);
    if (known != null
        && !memoryOnly
        && known.phase != Phase.REMOVING
        && known.user.equals(user)
        && MessageDigest.isEqual(known.secret, secret)) {
      return; // YARN repeats itself for every container.
    }
    Entry entry = new Entry(Phase.ADDING, user, secret, memoryOnly);
    change(app, entry);
    // The container has yet to start, so this wait is only a margin. It holds up the NodeManager's
    // event thread, and has to be short.
    long deadline = System.nanoTime() + patience.toNanos();
    try {
      while (entries.get(app) == entry && !entry.failureLogged && deadline - System.nanoTime() > 0) {
        TimeUnit.NANOSECONDS.timedWait(this, deadline - System.nanoTime());
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  /** Notes an application that has no secret, so that the daemon hears of its end. */
  synchronized void track(String app, String user) throws IOException {
    if (!entries.containsKey(app)) {
      change(app, new Entry(Phase.ADDED, user, NO_SECRET));
    }
  }

  /** Forgets an application, if it was registered here. */
  synchronized void remove(String app) throws IOException {
    Entry known = entries.get(app);
    if (known != null && known.phase != Phase.REMOVING) {
      change(app, new Entry(Phase.REMOVING, known.user, NO_SECRET));
    }
  }

  /** Forgets every application that was registered here. Others that the daemon has are left. */
  synchronized void removeAll() throws IOException {
    for (String app : new ArrayList<>(entries.keySet())) {
      remove(app);
    }
  }

  private void change(String app, Entry entry) throws IOException {
    entries.put(app, entry);
    try {
      write(app, entry.memoryOnly ? new Entry(Phase.ADDED, entry.user, NO_SECRET) : entry);
    } finally {
      courier.execute(this::deliver);
    }
  }

  /** Tries once to deliver each change that the daemon has not taken. */
  void deliver() {
    synchronized (delivering) {
      for (Map.Entry<String, Entry> change : undelivered().entrySet()) {
        String app = change.getKey();
        Entry entry = change.getValue();
        try {
          if (entry.memoryOnly) {
            daemon.addToMemory(app, entry.user, entry.secret);
          } else if (entry.phase == Phase.ADDING) {
            daemon.add(app, entry.user, entry.secret);
          } else {
            daemon.remove(app);
          }
          delivered(app, entry);
        } catch (IOException e) {
          failed(app, entry, e);
          if (!daemon.answers()) {
            return; // The rest would fail too.
          }
        }
      }
    }
  }

  private synchronized Map<String, Entry> undelivered() {
    Map<String, Entry> changes = new LinkedHashMap<>(entries);
    changes.values().removeIf(entry -> entry.phase == Phase.ADDED);
    return changes;
  }

  private synchronized void delivered(String app, Entry entry) throws IOException {
    if (entries.get(app) != entry) {
      return; // A later change is on its way.
    }
    notifyAll();
    if (entry.phase == Phase.ADDING) {
      // The secret stays in memory only, to recognise a repeated registration.
      entries.put(app, new Entry(Phase.ADDED, entry.user, entry.secret));
      write(app, new Entry(Phase.ADDED, entry.user, NO_SECRET));
      LOG.info("Registered {} of user {} with shuffled", app, entry.user);
    } else {
      entries.remove(app);
      Files.deleteIfExists(dir.resolve(app));
      LOG.info("Removed {} from shuffled", app);
    }
  }

  private synchronized void failed(String app, Entry entry, IOException cause) {
    if (!entry.failureLogged) {
      entry.failureLogged = true;
      LOG.warn("Cannot tell shuffled about {} yet; will keep trying: {}", app, cause.getMessage());
      notifyAll();
    }
  }

  private void write(String app, Entry entry) throws IOException {
    ByteArrayOutputStream bytes = new ByteArrayOutputStream();
    DataOutputStream out = new DataOutputStream(bytes);
    out.writeByte(VERSION);
    out.writeUTF(entry.phase.name());
    out.writeUTF(entry.user);
    out.writeShort(entry.secret.length);
    out.write(entry.secret);
    PrivateFiles.replace(dir.resolve(app), bytes.toByteArray(), PrivateFiles.DATA);
  }

  private static Entry read(Path file) throws IOException {
    try {
      DataInputStream in = new DataInputStream(new ByteArrayInputStream(Files.readAllBytes(file)));
      int version = in.readUnsignedByte();
      if (version != VERSION) {
        throw new IOException("it has version " + version + ", and this jar knows only " + VERSION);
      }
      Phase phase = Phase.valueOf(in.readUTF());
      String user = in.readUTF();
      byte[] secret = new byte[in.readUnsignedShort()];
      in.readFully(secret);
      return new Entry(phase, user, secret);
    } catch (IOException | IllegalArgumentException e) {
      throw new IOException("cannot read the registration " + file + ": " + e, e);
    }
  }
}
