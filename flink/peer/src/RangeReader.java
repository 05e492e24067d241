package peer;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.flink.runtime.io.network.api.EndOfData;
import org.apache.flink.runtime.io.network.api.serialization.RecordDeserializer;
import org.apache.flink.runtime.io.network.api.serialization.RecordDeserializer.DeserializationResult;
import org.apache.flink.runtime.io.network.api.serialization.SpillingAdaptiveSpanningRecordDeserializer;
import org.apache.flink.runtime.io.network.partition.consumer.BufferOrEvent;
import org.apache.flink.runtime.io.network.partition.consumer.SingleInputGate;
import org.apache.flink.runtime.plugable.DeserializationDelegate;
import org.apache.flink.runtime.plugable.NonReusingDeserializationDelegate;
import org.apache.flink.streaming.runtime.streamrecord.StreamElement;

/** A batch task: reads a range of each producer's blocking partition, in which subpartitions may take turns. */
final class RangeReader {
    private final SingleInputGate gate;
    private final Workload load;
    private final int first;
    private final List<RecordDeserializer<DeserializationDelegate<StreamElement>>> deserializers = new ArrayList<>();
    /** The next record of each producer and subpartition of the range. */
    private final long[][] nextIndex;
    private final byte[] expected;
    private long count;
    private long checksum;

    RangeReader(SingleInputGate gate, Workload load, int first, int last, String[] tempDirs) {
        this.gate = gate;
        this.load = load;
        this.first = first;
        expected = new byte[load.size()];
        nextIndex = new long[load.producers()][last - first + 1];
        for (long[] ofProducer : nextIndex) {
            Arrays.setAll(ofProducer, offset -> first + offset);
            deserializers.add(new SpillingAdaptiveSpanningRecordDeserializer<>(tempDirs));
        }
    }

    Json read() throws IOException, InterruptedException {
        Shuffle.connect(gate);
        DeserializationDelegate<StreamElement> element = new NonReusingDeserializationDelegate<>(load.serializer());
        int endsOfData = 0;
        while (!gate.isFinished()) {
            BufferOrEvent next = gate.getNext().orElseThrow();
            int producer = next.getChannelInfo().getInputChannelIdx();
            if (next.isBuffer()) {
                deserializers.get(producer).setNextBuffer(next.getBuffer());
                DeserializationResult result;
                do {
                    result = deserializers.get(producer).getNextRecord(element);
                    if (result.isFullRecord()) {
                        check(producer, load.toPayload(element.getInstance().asRecord().getValue()));
                    }
                } while (!result.isBufferConsumed());
            } else if (next.getEvent() instanceof EndOfData) {
                if (Arrays.stream(nextIndex[producer]).anyMatch(index -> index < load.records())) {
                    throw new IOException("producer " + producer + ": EndOfData before the last record");
                }
                endsOfData++;
                gate.acknowledgeAllRecordsProcessed(next.getChannelInfo());
            }
        }
        if (endsOfData != load.producers()) {
            throw new IOException("EndOfPartition without EndOfData");
        }
        gate.close();
        return new Json().put("status", "done").put("count", count).put("checksum", "%016x".formatted(checksum));
    }

    private void check(int producer, byte[] payload) throws IOException {
        long index = ByteBuffer.wrap(payload).getLong() & ((1L << 48) - 1);
        int offset = (int) (index % load.subpartitions()) - first;
        long[] next = nextIndex[producer];
        Workload.fill(expected, producer, index);
        if (offset < 0 || offset >= next.length || index != next[offset] || index >= load.records()
                || !Arrays.equals(expected, payload)) {
            throw new IOException("producer %d: record %d is wrong or out of place".formatted(producer, index));
        }
        next[offset] += load.subpartitions();
        count++;
        checksum += Workload.crc(payload);
    }
}
