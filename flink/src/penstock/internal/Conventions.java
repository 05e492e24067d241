package penstock.internal;

import org.apache.flink.configuration.JobManagerOptions;
import org.apache.flink.configuration.ReadableConfig;
import org.apache.flink.configuration.SchedulerExecutionMode;
import org.apache.flink.streaming.runtime.partitioner.StreamPartitioner;

/** What the bridge and a mixed job's native stages agree on. It is not for jobs, and may change in any release. */
public final class Conventions {
    /** The external resource that only agents have, and that each native slot asks one of. */
    public static final String MARKER_RESOURCE = "penstock";
    /** The external resource that stands for an agent's task heap. */
    public static final String HEAP_RESOURCE = "penstock-heap-bytes";

    private Conventions() {}

    /** Throws if this configuration asks for a scheduler that cannot place native stages. */
    public static void checkScheduler(ReadableConfig config) {
        if (config.get(JobManagerOptions.SCHEDULER) == JobManagerOptions.SchedulerType.Adaptive
                || config.get(JobManagerOptions.SCHEDULER_MODE) == SchedulerExecutionMode.REACTIVE) {
            throw new IllegalArgumentException("the adaptive scheduler ignores the resources of slot sharing groups, so"
                    + " no task would reach an agent; remove jobmanager.scheduler and scheduler-mode");
        }
    }

    /** The agent's name for a partitioner. Throws if it has none. */
    public static String routing(StreamPartitioner<?> partitioner) {
        return switch (partitioner.toString()) {
            case "FORWARD" -> "forward";
            case "REBALANCE", "RESCALE", "SHUFFLE" -> "rebalance";
            case "HASH" -> "hash";
            case "BROADCAST" -> "broadcast";
            default -> throw new IllegalArgumentException(
                    "a native stage cannot route by " + partitioner + "; put a Java operator after it first");
        };
    }
}
