package shuffled.bench;

import java.io.File;
import java.io.FileInputStream;
import java.io.InputStream;
import java.lang.reflect.Field;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapred.Internals;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapred.MapOutputCollector;
import org.apache.hadoop.mapred.MapTask;
import org.apache.hadoop.mapred.TaskAttemptID;
import org.apache.hadoop.mapreduce.MRJobConfig;
import org.apache.hadoop.mapreduce.TaskType;
import org.apache.hadoop.mapreduce.lib.partition.HashPartitioner;
import org.apache.hadoop.util.Progress;

/**
 * A worker that partitions, sorts, spills and merges with Hadoop's map output buffer.
 *
 * <pre>MapSide INPUT PARTITIONS CODEC MEMORY DIR</pre>
 */
public final class MapSide {
  private static final int RECORD_SIZE = Worker.KEY_SIZE + Worker.VALUE_SIZE;

  private MapSide() {}

  /** Runs the worker. */
  public static void main(String[] args) throws Exception {
    JobConf job = Worker.job(args[2], new File(args[4], "hadoop-map").getPath());
    job.setNumReduceTasks(Integer.parseInt(args[1]));
    job.setLong(MRJobConfig.IO_SORT_MB, Long.parseLong(args[3]) >> 20);
    Worker.serve(() -> run(job, args[0]));
  }

  private static String run(JobConf job, String input) throws Exception {
    MapTask task = new MapTask("", new TaskAttemptID("0", 1, TaskType.MAP, 0, 0), 0, null, 1);
    task.setConf(job);
    Field sortPhase = MapTask.class.getDeclaredField("sortPhase"); // Only MapTask.run sets it.
    sortPhase.setAccessible(true);
    sortPhase.set(task, new Progress());
    MapTask.MapOutputBuffer<Text, Text> buffer = new MapTask.MapOutputBuffer<>();
    buffer.init(new MapOutputCollector.Context(task, job, Internals.reporter(task)));

    HashPartitioner<Text, Text> partitioner = new HashPartitioner<>();
    int partitions = job.getNumReduceTasks();
    Text key = new Text();
    Text value = new Text();
    byte[] chunk = new byte[1000 * RECORD_SIZE];
    try (InputStream in = new FileInputStream(input)) {
      for (int size; (size = in.readNBytes(chunk, 0, chunk.length)) > 0; ) {
        for (int at = 0; at < size; at += RECORD_SIZE) {
          key.set(chunk, at + 1, Worker.KEY_SIZE - 1);
          value.set(chunk, at + Worker.KEY_SIZE + 1, Worker.VALUE_SIZE - 1);
          buffer.collect(key, value, partitioner.getPartition(key, value, partitions));
        }
      }
    }
    buffer.flush();
    buffer.close();
    return "\"output\":\"" + task.getMapOutputFile().getOutputFile().toUri().getPath() + "\"";
  }
}
