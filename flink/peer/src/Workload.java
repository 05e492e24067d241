package peer;

import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.nio.ByteBuffer;
import java.util.zip.CRC32;
import org.apache.flink.api.common.typeutils.TypeSerializer;
import org.apache.flink.api.common.typeutils.base.StringSerializer;
import org.apache.flink.api.common.typeutils.base.array.BytePrimitiveArraySerializer;
import org.apache.flink.streaming.runtime.streamrecord.StreamElement;
import org.apache.flink.streaming.runtime.streamrecord.StreamElementSerializer;

/** What flows from {@code produce} to {@code consume}; both ends build it from the same flags. */
record Workload(
        Ids ids,
        int producers,
        int subpartitions,
        long records,
        int size,
        Format format,
        long barrierEvery,
        long watermarkEvery,
        boolean blocking) {

    enum Format { BYTES, STRING }

    Workload {
        Flags.require(!blocking || barrierEvery == 0 && watermarkEvery == 0,
                "--blocking goes with neither barriers nor watermarks");
    }

    static Workload from(Flags flags) {
        return new Workload(
                Ids.from(flags),
                flags.integer("producers", 1, 1),
                flags.integer("subpartitions", 1, 1),
                flags.number("records", 1000, 0),
                flags.integer("size", 100, 8),
                flags.choice("format", Format.BYTES),
                flags.number("barrier-every", 0, 0),
                flags.number("watermark-every", 0, 0),
                flags.isSet("blocking"));
    }

    /** Overwrites {@code payload} with that of a producer's record number {@code index}. */
    static void fill(byte[] payload, int producer, long index) {
        ByteBuffer.wrap(payload).putLong((long) producer << 48 | index);
        for (int j = 8; j < payload.length; j++) {
            payload[j] = (byte) (31 * index + 17L * producer + j);
        }
    }

    /** One payload's share of the checksum, which is the wrapping 64-bit sum of these. */
    static long crc(byte[] payload) {
        CRC32 crc = new CRC32();
        crc.update(payload);
        return crc.getValue();
    }

    TypeSerializer<StreamElement> serializer() {
        return format == Format.BYTES
                ? new StreamElementSerializer<>(BytePrimitiveArraySerializer.INSTANCE)
                : new StreamElementSerializer<>(StringSerializer.INSTANCE);
    }

    Object toValue(byte[] payload) {
        return format == Format.BYTES ? payload : new String(payload, ISO_8859_1);
    }

    byte[] toPayload(Object value) {
        return format == Format.BYTES ? (byte[]) value : ((String) value).getBytes(ISO_8859_1);
    }
}
