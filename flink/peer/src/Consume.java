package peer;

import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.CompletableFuture;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.runtime.io.network.partition.consumer.SingleInputGate;

/** Reads a range of subpartitions, with one gate and thread for each, like parallel tasks. */
final class Consume {
    private final Configuration config;
    private final Workload load;
    private final String ports;
    private final InetSocketAddress server;
    private final int first;
    private final int last;
    private final long delayMicros;

    Consume(Flags flags) {
        config = flags.flinkConfig;
        load = Workload.from(flags);
        ports = flags.text("port", "0");
        delayMicros = flags.number("delay-us", 0, 0);
        if (flags.isSet("debloat")) {
            config.set(TaskManagerOptions.BUFFER_DEBLOAT_ENABLED, true);
        }

        String[] target = flags.text("connect", "").split(":");
        Flags.require(target.length == 2, "consume needs --connect HOST:PORT");
        server = new InetSocketAddress(target[0], (int) Flags.parse("connect", target[1], 1, 65535));

        int highest = load.subpartitions() - 1;
        String[] range = flags.text("range", "0-" + highest).split("-", 2);
        first = (int) Flags.parse("range", range[0], 0, highest);
        last = (int) Flags.parse("range", range[range.length - 1], first, highest);
    }

    Json run() throws Exception {
        Shuffle shuffle = new Shuffle(config, ports, load.ids(),
                Shuffle.buffersForGates(last - first + 1, load.producers()));
        if (load.blocking()) {
            SingleInputGate gate = shuffle.openRangeGate(server, load.producers(), first, last);
            return new RangeReader(gate, load, first, last, shuffle.tempDirs).read();
        }
        List<GateReader> readers = new ArrayList<>();
        for (SingleInputGate gate : shuffle.openGates(server, load.producers(), first, last)) {
            int subpartition = first + gate.getGateIndex();
            readers.add(new GateReader(gate, subpartition, load, delayMicros, config, shuffle.tempDirs));
        }
        List<CompletableFuture<Void>> tasks = new ArrayList<>();
        readers.forEach(reader -> tasks.add(Main.spawn("consumer " + reader.subpartition, reader)));
        Main.await(tasks);

        long end = System.nanoTime();
        long start = readers.stream().mapToLong(r -> r.firstBufferNanos).min().orElseThrow();
        double seconds = (end - Math.min(start, end)) / 1e9;
        long count = readers.stream().mapToLong(r -> r.count).sum();
        Map<String, Long> events = new TreeMap<>();
        readers.forEach(r -> r.events.forEach((name, seen) -> events.merge(name, seen, Long::sum)));
        return new Json()
                .put("status", "done")
                .put("count", count)
                .put("checksum", "%016x".formatted(readers.stream().mapToLong(r -> r.checksum).sum()))
                .put("events", events)
                .put("buffers", readers.stream().mapToLong(r -> r.buffers).sum())
                .put("largest_buffer", readers.stream().mapToInt(r -> r.largestBuffer).max().orElseThrow())
                .put("partition_not_found", shuffle.partitionNotFound.get())
                .put("seconds", seconds)
                .put("records_per_s", count / seconds)
                .put("mib_per_s", count / seconds * load.size() / (1 << 20));
    }
}
