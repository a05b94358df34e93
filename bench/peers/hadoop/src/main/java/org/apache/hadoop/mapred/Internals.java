package org.apache.hadoop.mapred;

/** Reaches the two things that a task needs and that Hadoop keeps to this package. */
public final class Internals {
  private Internals() {}

  /** Returns the status that a task's shuffle updates. */
  public static TaskStatus status(Task task) {
    return task.taskStatus;
  }

  /** Returns a reporter that counts, and tells nobody. */
  public static Task.TaskReporter reporter(Task task) {
    return task.new TaskReporter(task.getProgress(), null);
  }
}
