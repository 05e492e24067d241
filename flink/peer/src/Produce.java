package peer;

import java.io.OutputStream;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.checkpoint.CheckpointOptions;
import org.apache.flink.runtime.checkpoint.CheckpointType;
import org.apache.flink.runtime.io.network.api.CheckpointBarrier;
import org.apache.flink.runtime.io.network.api.StopMode;
import org.apache.flink.runtime.io.network.api.writer.RecordWriter;
import org.apache.flink.runtime.io.network.api.writer.RecordWriterBuilder;
import org.apache.flink.runtime.io.network.partition.PipelinedResultPartition;
import org.apache.flink.runtime.io.network.partition.ResultPartition;
import org.apache.flink.runtime.io.network.partition.ResultPartitionType;
import org.apache.flink.runtime.plugable.SerializationDelegate;
import org.apache.flink.runtime.state.CheckpointStorageLocationReference;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamElement;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/** Serves the workload, one thread per producer, in the order of events of a streaming task. */
final class Produce {
    private enum BarrierMode { ALIGNED, UNALIGNED, TIMEOUTABLE, AT_LEAST_ONCE }

    private final Configuration config;
    private final Workload load;
    private final String ports;
    private final BarrierMode barrierMode;
    private final long flushMillis;
    private final long registerDelayMillis;
    private final boolean recoveryEvent;

    Produce(Flags flags) {
        config = flags.flinkConfig;
        load = Workload.from(flags);
        ports = flags.text("port", "0");
        barrierMode = flags.choice("barrier-mode", BarrierMode.ALIGNED);
        flushMillis = flags.number("flush-ms", 100, -1);
        registerDelayMillis = flags.number("register-delay-ms", 0, 0);
        recoveryEvent = !flags.isSet("no-recovery-event");
    }

    Json run() throws Exception {
        return load.blocking() ? serveBlocking() : serveStreaming();
    }

    /** Writes every result to disk, then serves any number of readers until standard input ends. */
    private Json serveBlocking() throws Exception {
        Shuffle shuffle = new Shuffle(config, ports, load.ids(),
                Shuffle.buffersForBlockingPartitions(load.producers(), load.subpartitions()));
        long checksum = 0;
        for (int p = 0; p < load.producers(); p++) {
            ResultPartition partition =
                    shuffle.openPartition(ResultPartitionType.BLOCKING, p, load.producers(), load.subpartitions());
            checksum += writeWorkload(p, partition, /* flushMillis */ -1);
            partition.finish();
            partition.close();
        }
        listening(shuffle).print();
        System.in.transferTo(OutputStream.nullOutputStream());
        shuffle.close();
        return done(checksum);
    }

    private Json serveStreaming() throws Exception {
        Shuffle shuffle = new Shuffle(config, ports, load.ids(),
                Shuffle.buffersForPartitions(load.producers(), load.subpartitions()));
        if (registerDelayMillis > 0) {
            listening(shuffle).print();
            Thread.sleep(registerDelayMillis);
        }
        List<PipelinedResultPartition> partitions = new ArrayList<>();
        for (int p = 0; p < load.producers(); p++) {
            partitions.add(shuffle.openPartition(p, load.producers(), load.subpartitions()));
        }
        if (registerDelayMillis == 0) {
            listening(shuffle).print();
        }

        List<CompletableFuture<Long>> checksums = new ArrayList<>();
        for (int p = 0; p < load.producers(); p++) {
            int producer = p;
            checksums.add(Main.spawn("producer " + p, () -> produce(producer, partitions.get(producer))));
        }
        Main.await(checksums);
        return done(checksums.stream().mapToLong(CompletableFuture::join).sum());
    }

    private static Json listening(Shuffle shuffle) {
        return new Json().put("status", "listening").put("port", shuffle.address.getPort());
    }

    private Json done(long checksum) {
        return new Json()
                .put("status", "done")
                .put("count", load.records() * load.producers())
                .put("checksum", "%016x".formatted(checksum));
    }

    private long produce(int producer, PipelinedResultPartition partition) throws Exception {
        partition.finishReadRecoveredState(recoveryEvent);
        long checksum = writeWorkload(producer, partition, flushMillis);
        partition.getAllDataProcessedFuture().get();
        partition.finish();
        partition.close();
        // Flink releases the partition once every reader has cancelled or disconnected.
        while (!partition.isReleased()) {
            Thread.sleep(5);
        }
        return checksum;
    }

    /** Writes all of a producer's records and EndOfData, and returns their checksum. */
    private long writeWorkload(int producer, ResultPartition partition, long flushMillis) throws Exception {
        RecordWriter<SerializationDelegate<StreamElement>> writer =
                new RecordWriterBuilder<SerializationDelegate<StreamElement>>()
                        .setTimeout(flushMillis)
                        .build(partition);
        SerializationDelegate<StreamElement> element = new SerializationDelegate<>(load.serializer());
        byte[] payload = new byte[load.size()];
        boolean eventTime = load.watermarkEvery() > 0;
        long checksum = 0;

        for (long i = 0; i < load.records(); i++) {
            // A task pauses between records while its output is back-pressured.
            if (!writer.isAvailable()) {
                writer.getAvailableFuture().get();
            }
            Workload.fill(payload, producer, i);
            checksum += Workload.crc(payload);
            Object value = load.toValue(payload);
            element.setInstance(eventTime ? new StreamRecord<>(value, i) : new StreamRecord<>(value));
            writer.emit(element, (int) (i % load.subpartitions()));

            if (eventTime && (i + 1) % load.watermarkEvery() == 0) {
                element.setInstance(new Watermark(i));
                writer.broadcastEmit(element);
            }
            if (load.barrierEvery() > 0 && (i + 1) % load.barrierEvery() == 0) {
                writer.broadcastEvent(
                        barrier((i + 1) / load.barrierEvery()), barrierMode == BarrierMode.UNALIGNED);
            }
        }
        if (eventTime) {
            element.setInstance(Watermark.MAX_WATERMARK);
            writer.broadcastEmit(element);
        }

        partition.notifyEndOfData(StopMode.DRAIN);
        writer.close();
        return checksum;
    }

    private CheckpointBarrier barrier(long id) {
        CheckpointType type = CheckpointType.CHECKPOINT;
        CheckpointStorageLocationReference location = CheckpointStorageLocationReference.getDefault();
        CheckpointOptions options = switch (barrierMode) {
            case ALIGNED -> CheckpointOptions.alignedNoTimeout(type, location);
            case UNALIGNED -> CheckpointOptions.unaligned(type, location);
            case TIMEOUTABLE -> CheckpointOptions.alignedWithTimeout(type, location, 30_000);
            case AT_LEAST_ONCE -> CheckpointOptions.notExactlyOnce(type, location);
        };
        return new CheckpointBarrier(id, /* timestamp */ 1000 * id, options);
    }
}
