package shuffled.bench;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.LocalDirAllocator;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.DataOutputBuffer;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.security.token.Token;
import org.apache.hadoop.yarn.api.records.ApplicationId;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.api.ApplicationInitializationContext;
import org.apache.hadoop.yarn.server.api.AuxiliaryLocalPathHandler;
import org.apache.hadoop.yarn.server.api.AuxiliaryService;

/**
 * Runs Hadoop's or Tez's ShuffleHandler, with recovery on and no NodeManager around it.
 *
 * <pre>HandlerServer CLASS LOCAL_DIR STATE_DIR SECRET JOBS</pre>
 *
 * <p>It registers jobs 1 to JOBS, on top of those in STATE_DIR. The handlers listen on every
 * interface.
 */
public final class HandlerServer {
  private HandlerServer() {}

  /** Serves until killed. */
  public static void main(String[] args) throws Exception {
    Configuration conf = new YarnConfiguration();
    conf.set(YarnConfiguration.NM_LOCAL_DIRS, args[1]);
    for (String prefix : new String[] {"mapreduce.shuffle.", "tez.shuffle."}) {
      conf.setInt(prefix + "port", 0);
      conf.setInt(prefix + "listen.queue.size", 4096);
      conf.setInt(prefix + "connection-keep-alive.timeout", 60);
    }
    AuxiliaryService service =
        Class.forName(args[0]).asSubclass(AuxiliaryService.class).getConstructor().newInstance();
    service.setAuxiliaryLocalPathHandler(new LocalDirs(conf));
    service.setRecoveryPath(new Path(args[2]));
    service.init(conf);
    service.start();

    for (int job = 1; job <= Integer.parseInt(args[4]); job++) {
      DataOutputBuffer token = new DataOutputBuffer();
      byte[] secret = args[3].getBytes(StandardCharsets.UTF_8);
      new Token<>(new byte[0], secret, new Text(), new Text()).write(token);
      service.initializeApplication(
          new ApplicationInitializationContext(
              Worker.USER,
              ApplicationId.newInstance(Worker.CLUSTER_START, job),
              ByteBuffer.wrap(token.getData(), 0, token.getLength())));
    }
    System.out.println("listening on :" + service.getMetaData().getInt());
    Thread.currentThread().join();
  }

  /** Looks files up with the allocator that the NodeManager uses. */
  private static final class LocalDirs implements AuxiliaryLocalPathHandler {
    private final LocalDirAllocator dirs = new LocalDirAllocator(YarnConfiguration.NM_LOCAL_DIRS);
    private final Configuration conf;

    LocalDirs(Configuration conf) {
      this.conf = conf;
    }

    @Override
    public Path getLocalPathForRead(String path) throws IOException {
      return dirs.getLocalPathToRead(path, conf);
    }

    @Override
    public Iterable<Path> getAllLocalPathsForRead(String path) throws IOException {
      return dirs.getAllLocalPathsToRead(path, conf);
    }

    @Override
    public Path getLocalPathForWrite(String path) throws IOException {
      return dirs.getLocalPathForWrite(path, conf);
    }

    @Override
    public Path getLocalPathForWrite(String path, long size) throws IOException {
      return dirs.getLocalPathForWrite(path, size, conf);
    }
  }
}
