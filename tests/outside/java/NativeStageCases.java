import java.nio.charset.StandardCharsets;
import java.util.function.Consumer;
import org.apache.flink.api.common.operators.SlotSharingGroup;
import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import penstock.flink.NativeStage;

/** Usage: NativeStageCases OUTPUT_DIR. Prints why each of some wrong jobs is refused, and then runs a right one. */
public final class NativeStageCases {
    private NativeStageCases() {}

    public static void main(String[] arguments) throws Exception {
        refused("unsized", "", words -> words.map(word -> word).slotSharingGroup("other"));
        refused("inherited", "", words -> words.map(word -> word));
        refused("selector", "", words -> words.keyBy(String::length).reduce((a, b) -> a).slotSharingGroup("default"));
        refused("global", "", words -> words.global().map(word -> word).slotSharingGroup("default"));
        refused("type", "", words -> NativeStage.of("numbers", "words").apply(words.map(String::length)));
        refused("unkeyed", "", words -> NativeStage.of("counts", "count").apply(words));
        refused("adaptive", "jobmanager.scheduler=adaptive", words -> { });
        refused("batch", "execution.runtime-mode=BATCH", words -> { });
        refused("unaligned", "execution.checkpointing.unaligned.enabled=true", words -> { });

        StreamExecutionEnvironment env = environment("");
        DataStream<byte[]> keys = env.fromSequence(0, 9_999)
                .map(n -> ("k\u00e9" + n % 10).getBytes(StandardCharsets.UTF_8)).returns(byte[].class);
        DataStream<byte[]> marked = NativeStage.exec("mark", "sh", "-c", "exec sed s/$/-gpu$CUDA_VISIBLE_DEVICES/")
                .cpu(0.5).resource("gpu", 1).apply(keys).setParallelism(1);
        NativeStage.of("counts", "count").cpu(0.25).managed("16m").apply(NativeStage.keyBy(marked))
                .map(line -> new String(line, StandardCharsets.UTF_8), Types.STRING).slotSharingGroup("default")
                .sinkTo(FileSink.forRowFormat(new Path(arguments[0]), new SimpleStringEncoder<String>()).build());
        env.execute("two native stages");
    }

    private static StreamExecutionEnvironment environment(String setting) {
        Configuration config = new Configuration();
        if (!setting.isEmpty()) {
            config.setString(setting.split("=")[0], setting.split("=")[1]);
        }
        return StreamExecutionEnvironment.getExecutionEnvironment(config).setParallelism(2).registerSlotSharingGroup(
                SlotSharingGroup.newBuilder("default").setCpuCores(0.5).setTaskHeapMemoryMB(64).build());
    }

    private static void refused(String name, String setting, Consumer<DataStream<String>> rest) throws Exception {
        StreamExecutionEnvironment env = environment(setting);
        try {
            rest.accept(NativeStage.of("words", "words").apply(env.fromData("a b")));
            env.executeAsync(name);
        } catch (IllegalArgumentException e) {
            System.out.println(name + ": " + e.getMessage());
        }
    }
}
