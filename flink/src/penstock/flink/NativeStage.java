package penstock.flink;

import java.nio.charset.StandardCharsets;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.api.common.operators.SlotSharingGroup;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.functions.KeySelector;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.KeyedStream;
import org.apache.flink.streaming.api.datastream.SingleOutputStreamOperator;
import penstock.internal.Conventions;

/**
 * A stage of a DataStream job that runs on Penstock agents. It takes and gives Strings, or byte arrays.
 *
 * <pre>{@code
 * DataStream<String> labels = NativeStage.exec("classify", "python3", "/opt/model.py")
 *         .heap("2g").resource("gpu", 1).apply(lines).setParallelism(2);
 * }</pre>
 *
 * <p>A job that cannot work with it is refused by {@code execute()}, before it is submitted.
 */
public final class NativeStage {
    private final String name;
    private final String op;
    private final Map<String, Object> settings = new LinkedHashMap<>();
    private final SlotSharingGroup.Builder group;
    private boolean usesManaged;

    private NativeStage(String name, String op) {
        this.name = name;
        this.op = op;
        // Flink's builder insists on some heap.
        group = SlotSharingGroup.newBuilder("penstock-" + name)
                .setTaskHeapMemory(new MemorySize(1)).setExternalResource(Conventions.MARKER_RESOURCE, 1);
        cpu(1).heap("128m");
    }

    /**
     * An operator by its {@code op} in a job file. The name is unique in the job, and finds its state in a savepoint.
     */
    public static NativeStage of(String name, String op) {
        return new NativeStage(name, op);
    }

    /** A program on the agent's host, which reads and writes one record a line. */
    public static NativeStage exec(String name, String... command) {
        return of(name, "exec").set("command", List.of(command));
    }

    /** One of the operator's settings: a String, number or boolean, or a List or Map of those. */
    public NativeStage set(String key, Object value) {
        settings.put(key, value);
        return this;
    }

    /** Cores for each subtask; 1 unless set. */
    public NativeStage cpu(double cores) {
        group.setCpuCores(cores);
        return this;
    }

    /** Memory for each subtask and its program, such as {@code 2g}; {@code 128m} unless set. */
    public NativeStage heap(String size) {
        return resource(Conventions.HEAP_RESOURCE, MemorySize.parseBytes(size));
    }

    /** Managed memory for each subtask, which {@code count} and {@code sort} need. */
    public NativeStage managed(String size) {
        group.setManagedMemory(MemorySize.parse(size));
        usesManaged = true;
        return this;
    }

    /** Devices of an external resource, such as {@code gpu}, for each subtask. */
    public NativeStage resource(String resource, double amount) {
        group.setExternalResource(resource, amount);
        return this;
    }

    /** Adds the stage after {@code input}, which may come from {@link #keyBy}. */
    public <T> SingleOutputStreamOperator<T> apply(DataStream<T> input) {
        boolean strings = input.getType().equals(Types.STRING);
        if (!strings && !input.getType().equals(PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO)) {
            throw new IllegalArgumentException(
                    "native stage " + name + " takes String or byte[], not " + input.getType()
                    + "; map it to one of those");
        }
        boolean keyed = input instanceof KeyedStream<?, ?> stream && stream.getKeySelector() instanceof Key;
        if (op.equals("count") && !keyed) {
            throw new IllegalArgumentException(
                    "native stage " + name + " counts by key; give it NativeStage.keyBy(input)");
        }
        if (List.of("count", "sort").contains(op) && !usesManaged) {
            throw new IllegalArgumentException(
                    "native stage " + name + " needs managed memory; call managed(\"128m\")");
        }
        ObjectMapper json = new ObjectMapper();
        ObjectNode vertex = json.createObjectNode().put("format", strings ? "string" : "bytes");
        ObjectNode stage = vertex.putArray("stages").addObject().put("name", name).put("op", op).put("keyed", keyed);
        stage.set("settings", json.valueToTree(settings));
        if (usesManaged) {
            stage.putObject("managed").put("use", "OPERATOR").put("weight", 1).put("total_weight", 1)
                    .putArray("uses_in_slot").add("OPERATOR");
        }
        var placeholder = new Placeholder<T>(vertex.toString(), input.getExecutionEnvironment());
        return input.transform(name, input.getType(), placeholder)
                .uid("penstock-" + name).slotSharingGroup(group.build()).disableChaining();
    }

    /**
     * Keys a stream as agents do: by what precedes a record's first tab, or by all of it, as UTF-8 text. An agent runs
     * no Java key selector, so this is the only {@code keyBy} that can follow a native stage directly.
     */
    public static <T> KeyedStream<T, String> keyBy(DataStream<T> stream) {
        return stream.keyBy(new Key<>(), Types.STRING);
    }

    static final class Key<T> implements KeySelector<T, String> {
        private static final long serialVersionUID = 1;

        @Override
        public String getKey(T value) {
            String text = value instanceof byte[] bytes ? new String(bytes, StandardCharsets.UTF_8) : (String) value;
            int tab = text.indexOf('\t');
            return tab < 0 ? text : text.substring(0, tab);
        }
    }
}
