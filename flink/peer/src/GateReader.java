package peer;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.BitSet;
import java.util.HashMap;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.Callable;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.locks.LockSupport;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.runtime.checkpoint.CheckpointOptions;
import org.apache.flink.runtime.event.AbstractEvent;
import org.apache.flink.runtime.event.WatermarkEvent;
import org.apache.flink.runtime.io.network.api.CancelCheckpointMarker;
import org.apache.flink.runtime.io.network.api.CheckpointBarrier;
import org.apache.flink.runtime.io.network.api.EndOfData;
import org.apache.flink.runtime.io.network.api.EndOfPartitionEvent;
import org.apache.flink.runtime.io.network.api.serialization.RecordDeserializer;
import org.apache.flink.runtime.io.network.api.serialization.RecordDeserializer.DeserializationResult;
import org.apache.flink.runtime.io.network.api.serialization.SpillingAdaptiveSpanningRecordDeserializer;
import org.apache.flink.runtime.io.network.buffer.Buffer;
import org.apache.flink.runtime.io.network.partition.consumer.BufferOrEvent;
import org.apache.flink.runtime.io.network.partition.consumer.EndOfOutputChannelStateEvent;
import org.apache.flink.runtime.io.network.partition.consumer.SingleInputGate;
import org.apache.flink.runtime.plugable.DeserializationDelegate;
import org.apache.flink.runtime.plugable.NonReusingDeserializationDelegate;
import org.apache.flink.streaming.runtime.streamrecord.StreamElement;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/** One consuming task: reads a gate to its end and checks all it sees against the workload. */
final class GateReader implements Callable<Void> {
    /** The stream from one producer. */
    private final class Channel {
        final int producer;
        final RecordDeserializer<DeserializationDelegate<StreamElement>> deserializer;
        long nextIndex = subpartition;
        long lastBarrier;
        boolean sawEndOfData;

        Channel(int producer, String[] tempDirs) {
            this.producer = producer;
            this.deserializer = new SpillingAdaptiveSpanningRecordDeserializer<>(tempDirs);
        }

        /** Whether this channel has delivered just its share of the producer's first n records. */
        boolean isAt(long n) {
            return n <= nextIndex && nextIndex < n + load.subpartitions();
        }

        IOException violation(String what) {
            return new IOException("producer %d, subpartition %d, next record %d: %s"
                    .formatted(producer, subpartition, nextIndex, what));
        }
    }

    final int subpartition;
    final Map<String, Long> events = new HashMap<>();
    long count;
    long checksum;
    long buffers;
    int largestBuffer;
    long firstBufferNanos = Long.MAX_VALUE;

    private final SingleInputGate gate;
    private final Workload load;
    private final long delayNanos;
    private final boolean debloating;
    private final long debloatPeriodNanos;
    private final Channel[] channels;
    private final DeserializationDelegate<StreamElement> element;
    private final byte[] expected;

    /** Channels whose producer waits for a ResumeConsumption. */
    private final BitSet blocked = new BitSet();
    /** Channels that have delivered the barrier of {@link #checkpoint}. */
    private final BitSet arrived = new BitSet();
    private int openChannels;
    private long checkpoint = -1;
    private boolean aligning;
    private long nextDebloatNanos;

    GateReader(SingleInputGate gate, int subpartition, Workload load, long delayMicros,
            Configuration config, String[] tempDirs) {
        this.gate = gate;
        this.subpartition = subpartition;
        this.load = load;
        delayNanos = delayMicros * 1000;
        debloating = config.get(TaskManagerOptions.BUFFER_DEBLOAT_ENABLED);
        debloatPeriodNanos = config.get(TaskManagerOptions.BUFFER_DEBLOAT_PERIOD).toNanos();
        element = new NonReusingDeserializationDelegate<>(load.serializer());
        expected = new byte[load.size()];
        openChannels = load.producers();
        channels = new Channel[openChannels];
        Arrays.setAll(channels, producer -> new Channel(producer, tempDirs));
    }

    @Override
    public Void call() throws Exception {
        Shuffle.connect(gate);
        nextDebloatNanos = System.nanoTime() + debloatPeriodNanos;
        while (!gate.isFinished()) {
            Optional<BufferOrEvent> next = gate.pollNext();
            if (next.isPresent()) {
                accept(next.get());
            } else {
                try {
                    gate.getAvailableFuture().get(debloatPeriodNanos, TimeUnit.NANOSECONDS);
                } catch (TimeoutException idle) {
                    // Wake up for the debloater.
                }
            }
            debloatIfDue();
        }
        gate.close();
        return null;
    }

    private void accept(BufferOrEvent next) throws IOException {
        Channel channel = channels[next.getChannelInfo().getInputChannelIdx()];
        if (blocked.get(channel.producer) && !next.hasPriority()) {
            throw channel.violation("the producer went on without waiting for ResumeConsumption");
        }
        if (next.isBuffer()) {
            onBuffer(channel, next.getBuffer());
        } else {
            onEvent(channel, next.getEvent(), next.hasPriority());
        }
    }

    private void onBuffer(Channel channel, Buffer buffer) throws IOException {
        if (buffers++ == 0) {
            firstBufferNanos = System.nanoTime();
        }
        largestBuffer = Math.max(largestBuffer, buffer.getSize());
        channel.deserializer.setNextBuffer(buffer);
        DeserializationResult result;
        do {
            result = channel.deserializer.getNextRecord(element);
            if (result.isFullRecord()) {
                onElement(channel, element.getInstance());
            }
        } while (!result.isBufferConsumed());
    }

    private void onElement(Channel channel, StreamElement next) throws IOException {
        if (next.isRecord()) {
            onRecord(channel, next.asRecord());
            return;
        }
        note(next.getClass().getSimpleName());
        if (next.isWatermark() && load.watermarkEvery() > 0) {
            long time = next.asWatermark().getTimestamp();
            if (!channel.isAt(time == Long.MAX_VALUE ? load.records() : time + 1)) {
                throw channel.violation("watermark " + time + " is out of place");
            }
        }
    }

    private void onRecord(Channel channel, StreamRecord<Object> record) throws IOException {
        if (channel.nextIndex >= load.records()) {
            throw channel.violation("more records than --records allows");
        }
        Workload.fill(expected, channel.producer, channel.nextIndex);
        boolean same = record.getValue() instanceof byte[] bytes
                ? Arrays.equals(expected, bytes)
                : load.toValue(expected).equals(record.getValue());
        if (!same) {
            throw channel.violation("wrong payload: " + describe(record.getValue()));
        }
        if (load.watermarkEvery() > 0 && record.getTimestamp() != channel.nextIndex) {
            throw channel.violation("wrong timestamp " + record.getTimestamp());
        }
        count++;
        checksum += Workload.crc(expected);
        channel.nextIndex += load.subpartitions();
        if (delayNanos > 0) {
            LockSupport.parkNanos(delayNanos);
            debloatIfDue();
        }
    }

    private void onEvent(Channel channel, AbstractEvent event, boolean priority) throws IOException {
        if (event instanceof CheckpointBarrier barrier) {
            onBarrier(channel, barrier, priority);
            return;
        }
        note(event.getClass().getSimpleName());
        if (event instanceof EndOfOutputChannelStateEvent
                || event instanceof WatermarkEvent watermark && watermark.isAligned()) {
            blocked.set(channel.producer);
            if (blocked.cardinality() == openChannels) {
                resumeAll();
            }
        } else if (event instanceof CancelCheckpointMarker marker) {
            if (marker.getCheckpointId() >= checkpoint) {
                checkpoint = marker.getCheckpointId();
                endAlignment();
            }
        } else if (event instanceof EndOfData) {
            if (!channel.isAt(load.records())) {
                throw channel.violation("EndOfData before the last record");
            }
            channel.sawEndOfData = true;
            gate.acknowledgeAllRecordsProcessed(gate.getChannel(channel.producer).getChannelInfo());
        } else if (event instanceof EndOfPartitionEvent) {
            if (!channel.sawEndOfData) {
                throw channel.violation("EndOfPartition without EndOfData");
            }
            channel.deserializer.clear();
            openChannels--;
            arrived.clear(channel.producer);
            if (aligning && arrived.cardinality() == openChannels) {
                endAlignment();
            }
        }
    }

    private void onBarrier(Channel channel, CheckpointBarrier barrier, boolean priority)
            throws IOException {
        CheckpointOptions options = barrier.getCheckpointOptions();
        long id = barrier.getId();
        note("CheckpointBarrier." + options.getAlignment());
        if (priority != options.isUnalignedCheckpoint()) {
            throw channel.violation("barrier " + id + ": priority goes with unaligned, and only with it");
        }
        if (id <= channel.lastBarrier) {
            throw channel.violation("barrier " + id + " after barrier " + channel.lastBarrier);
        }
        channel.lastBarrier = id;
        long position = id * load.barrierEvery();
        if (position > 0 && !channel.isAt(position)) {
            if (!priority || channel.nextIndex >= position) {
                throw channel.violation("barrier " + id + " is out of place");
            }
            note("barriers_that_overtook");
        }
        if (!options.needsAlignment()) {
            return;
        }

        if (id > checkpoint) {
            endAlignment(); // A newer checkpoint supersedes an unfinished one.
            checkpoint = id;
            aligning = true;
        }
        if (id < checkpoint || !aligning) {
            gate.getChannel(channel.producer).resumeConsumption();
            return;
        }
        blocked.set(channel.producer);
        arrived.set(channel.producer);
        if (arrived.cardinality() == openChannels) {
            endAlignment();
        }
    }

    private void endAlignment() throws IOException {
        if (aligning) {
            aligning = false;
            arrived.clear();
            resumeAll();
        }
    }

    private void resumeAll() throws IOException {
        for (int producer : blocked.stream().toArray()) {
            gate.getChannel(producer).resumeConsumption();
        }
        blocked.clear();
    }

    private void debloatIfDue() {
        if (debloating && System.nanoTime() - nextDebloatNanos >= 0) {
            gate.triggerDebloating();
            nextDebloatNanos = System.nanoTime() + debloatPeriodNanos;
        }
    }

    private void note(String event) {
        events.merge(event, 1L, Long::sum);
    }

    private static String describe(Object value) {
        if (value instanceof byte[] bytes) {
            long head = ByteBuffer.wrap(Arrays.copyOf(bytes, 8)).getLong();
            return "%d bytes that start with %016x".formatted(bytes.length, head);
        }
        return value == null ? "null" : "a string of " + value.toString().length() + " chars";
    }
}
