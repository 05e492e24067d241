package penstock.bridge;

import java.lang.reflect.Field;
import java.util.List;
import org.apache.flink.api.common.accumulators.LongCounter;
import org.apache.flink.metrics.Counter;
import org.apache.flink.runtime.execution.Environment;
import org.apache.flink.runtime.io.network.metrics.ResultPartitionBytesCounter;
import org.apache.flink.runtime.metrics.TimerGauge;
import org.apache.flink.runtime.metrics.groups.TaskIOMetricGroup;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** Shows a task's counters on its agent as Flink's own. */
final class TaskCounters {
    private final Environment env;
    private final TaskIOMetricGroup io;

    TaskCounters(Environment env) {
        this.env = env;
        io = env.getMetricGroup().getIOMetricGroup();
        io.setEnableBusyTime(true);
        io.markTaskStart();
    }

    void update(JsonNode status) throws ReflectiveOperationException {
        raise(io.getNumRecordsInCounter(), status.at("/stages/0/records_in").asLong());
        raise(io.getNumRecordsOutCounter(), status.path("records_sent").asLong());
        raise(io.getIdleTimeMsPerSecond(), status.path("idle_ms").asLong());
        raise(io.getSoftBackPressuredTimePerSecond(), status.path("back_pressured_ms").asLong());
        // Accumulators, unlike metrics, outlive the job. The summary of `penstock run` is made of these.
        for (JsonNode stage : status.path("stages")) {
            accumulate(stage.get("name").asText(), stage, "records_in", "records_out", "spilled_bytes");
        }
        accumulate(status.at("/stages/0/name").asText(), status, "busy_ms", "idle_ms", "back_pressured_ms");
    }

    private void accumulate(String stage, JsonNode values, String... counters) {
        for (String counter : counters) {
            env.getAccumulatorRegistry().getUserMap()
                    .put(stage + "." + counter, new LongCounter(values.path(counter).asLong()));
        }
    }

    /** The bytes in each subpartition of a finished task. */
    void reportPartitions(JsonNode status) {
        for (var partition : status.path("partition_bytes").properties()) {
            JsonNode sizes = partition.getValue();
            var counter = new ResultPartitionBytesCounter(sizes.size());
            for (int i = 0; i < sizes.size(); i++) {
                counter.inc(i, sizes.get(i).asLong());
                io.getNumBytesOutCounter().inc(sizes.get(i).asLong());
            }
            io.registerResultPartitionBytesCounter(AgentShuffle.partition(partition.getKey()).getPartitionId(),
                    counter);
        }
    }

    private static void raise(Counter counter, long total) {
        counter.inc(total - counter.getCount());
    }

    /** These gauges colour the job graph. They can only time this process, so the agent's time is put into them. */
    private static void raise(TimerGauge gauge, long totalMillis) throws ReflectiveOperationException {
        synchronized (gauge) {
            long more = Math.max(0, totalMillis - gauge.getAccumulatedCount());
            for (String name : List.of("currentCount", "accumulatedCount")) {
                Field field = TimerGauge.class.getDeclaredField(name);
                field.setAccessible(true);
                field.setLong(gauge, field.getLong(gauge) + more);
            }
        }
    }
}
