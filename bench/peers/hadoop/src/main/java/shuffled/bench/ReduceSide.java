package shuffled.bench;

import java.io.File;
import java.io.IOException;
import java.lang.reflect.Proxy;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.zip.CRC32C;
import javax.crypto.SecretKey;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FileUtil;
import org.apache.hadoop.fs.LocalDirAllocator;
import org.apache.hadoop.io.DataInputBuffer;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.compress.CompressionCodec;
import org.apache.hadoop.io.compress.DefaultCodec;
import org.apache.hadoop.mapred.AMFeedback;
import org.apache.hadoop.mapred.Counters;
import org.apache.hadoop.mapred.Internals;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapred.MapTaskCompletionEventsUpdate;
import org.apache.hadoop.mapred.RawKeyValueIterator;
import org.apache.hadoop.mapred.ReduceTask;
import org.apache.hadoop.mapred.Reporter;
import org.apache.hadoop.mapred.ShuffleConsumerPlugin;
import org.apache.hadoop.mapred.TaskAttemptID;
import org.apache.hadoop.mapred.TaskCompletionEvent;
import org.apache.hadoop.mapred.TaskUmbilicalProtocol;
import org.apache.hadoop.mapreduce.MRConfig;
import org.apache.hadoop.mapreduce.MRJobConfig;
import org.apache.hadoop.mapreduce.TaskType;
import org.apache.hadoop.mapreduce.security.token.JobTokenSecretManager;
import org.apache.hadoop.mapreduce.task.reduce.Shuffle;
import org.apache.hadoop.util.Progress;
import org.apache.hadoop.util.ReflectionUtils;

/**
 * A worker that fetches and merges with Hadoop's Fetcher and MergeManager.
 *
 * <pre>ReduceSide HOST,HOST... SECRET JOB MAPS CODEC MEMORY TEMP_DIR</pre>
 */
public final class ReduceSide {
  private final JobConf job;
  private final File tempDir;
  private final SecretKey secret;
  private final TaskAttemptID reduceId;
  private final TaskCompletionEvent[] maps;

  private ReduceSide(String[] args) {
    String[] hosts = args[0].split(",");
    String cluster = Long.toString(Worker.CLUSTER_START);
    int jobNumber = Integer.parseInt(args[2]);
    reduceId = new TaskAttemptID(cluster, jobNumber, TaskType.REDUCE, 0, 0);
    maps = new TaskCompletionEvent[Integer.parseInt(args[3])];
    for (int m = 0; m < maps.length; m++) {
      TaskAttemptID id = new TaskAttemptID(cluster, jobNumber, TaskType.MAP, m, 0);
      String url = "http://" + hosts[m % hosts.length];
      maps[m] = new TaskCompletionEvent(m, id, m, true, TaskCompletionEvent.Status.SUCCEEDED, url);
    }
    tempDir = new File(args[6], "hadoop-reduce");
    job = Worker.job(args[4], tempDir.getPath());
    job.setNumMapTasks(maps.length);
    secret = JobTokenSecretManager.createSecretKey(args[1].getBytes(StandardCharsets.UTF_8));
    // All of the memory holds map outputs, and what is there at the end need not go to disk.
    job.set(MRJobConfig.REDUCE_MEMORY_TOTAL_BYTES, args[5]);
    job.setFloat(MRJobConfig.SHUFFLE_INPUT_BUFFER_PERCENT, 1);
    job.setFloat(MRJobConfig.REDUCE_INPUT_BUFFER_PERCENT, 1);
  }

  /** Runs the worker. */
  public static void main(String[] args) throws Exception {
    Worker.serve(new ReduceSide(args)::run);
  }

  private String run() throws Exception {
    Shuffle<Text, Text> shuffle = new Shuffle<>();
    shuffle.init(context());
    RawKeyValueIterator records = shuffle.run();
    String digest = digest(records);
    records.close();
    shuffle.close();
    FileUtil.fullyDeleteContents(tempDir);
    return digest;
  }

  private static String digest(RawKeyValueIterator records) throws IOException {
    long count = 0;
    long sum = 0;
    byte[] last = new byte[Worker.KEY_SIZE];
    CRC32C crc = new CRC32C();
    while (records.next()) {
      DataInputBuffer key = records.getKey();
      int from = key.getPosition();
      if (Arrays.compareUnsigned(last, 0, last.length, key.getData(), from, key.getLength()) > 0) {
        throw new IOException("record " + count + " is out of order");
      }
      System.arraycopy(key.getData(), from, last, 0, last.length);
      crc.reset();
      crc.update(key.getData(), from, key.getLength() - from);
      DataInputBuffer value = records.getValue();
      crc.update(value.getData(), value.getPosition(), value.getLength() - value.getPosition());
      count++;
      sum += crc.getValue();
    }
    return "\"records\":" + count + ",\"sum\":" + sum;
  }

  private ShuffleConsumerPlugin.Context<Text, Text> context() throws IOException {
    ReduceTask task = new ReduceTask("", reduceId, 0, maps.length, 1);
    task.setConf(job);
    task.setShuffleSecret(secret);
    CompressionCodec codec =
        job.getCompressMapOutput()
            ? ReflectionUtils.newInstance(job.getMapOutputCompressorClass(DefaultCodec.class), job)
            : null;
    Counters counters = new Counters();
    return new ShuffleConsumerPlugin.Context<>(
        reduceId,
        job,
        FileSystem.getLocal(job),
        master(),
        new LocalDirAllocator(MRConfig.LOCAL_DIR),
        Reporter.NULL,
        codec,
        null,
        null,
        counters.findCounter("bench", "spilled"),
        counters.findCounter("bench", "combined"),
        counters.findCounter("bench", "maps"),
        counters.findCounter("bench", "bytes"),
        counters.findCounter("bench", "failed"),
        counters.findCounter("bench", "merged"),
        Internals.status(task),
        new Progress(),
        new Progress(),
        task,
        task.getMapOutputFile(),
        null);
  }

  /** Returns an application master whose maps have all finished. */
  private TaskUmbilicalProtocol master() {
    return (TaskUmbilicalProtocol)
        Proxy.newProxyInstance(
            getClass().getClassLoader(),
            new Class<?>[] {TaskUmbilicalProtocol.class},
            (proxy, method, args) ->
                switch (method.getName()) {
                  case "getMapCompletionEvents" -> {
                    int from = (Integer) args[1];
                    int to = Math.min(maps.length, from + (Integer) args[2]);
                    yield new MapTaskCompletionEventsUpdate(
                        Arrays.copyOfRange(maps, from, to), false);
                  }
                  case "statusUpdate" -> carryOn();
                  default -> throw new UnsupportedOperationException(method.getName());
                });
  }

  private static AMFeedback carryOn() {
    AMFeedback feedback = new AMFeedback();
    feedback.setTaskFound(true);
    return feedback;
  }
}
