import java.time.Duration;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.operators.SlotSharingGroup;
import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.reader.TextLineInputFormat;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.sink.filesystem.rollingpolicies.OnCheckpointRollingPolicy;
import org.apache.flink.streaming.api.functions.windowing.ProcessWindowFunction;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;
import org.apache.flink.util.Collector;
import penstock.flink.NativeStage;

/**
 * Usage: MixedJob INPUT_DIR OUTPUT_DIR. Watches a directory for files of lines {@code SECOND<tab>TEXT}, and counts the
 * words of each minute. Agents split the text into words; the source, the windows and the sink are Java.
 */
public final class MixedJob {
    private MixedJob() {}

    public static void main(String[] arguments) throws Exception {
        StreamExecutionEnvironment env = StreamExecutionEnvironment.getExecutionEnvironment().setParallelism(2);
        env.registerSlotSharingGroup(
                SlotSharingGroup.newBuilder("default").setCpuCores(0.5).setTaskHeapMemoryMB(64).build());

        var files = FileSource.forRecordStreamFormat(new TextLineInputFormat(), new Path(arguments[0]))
                .monitorContinuously(Duration.ofMillis(200)).build();
        var time = WatermarkStrategy.<String>forMonotonousTimestamps()
                .withTimestampAssigner((line, unused) -> 1000 * Long.parseLong(line.substring(0, line.indexOf('\t'))));
        // Not in the source, which forgets a short file before its first watermark is due.
        DataStream<String> text = env.fromSource(files, WatermarkStrategy.noWatermarks(), "lines").setParallelism(1)
                .assignTimestampsAndWatermarks(time)
                .map(line -> line.substring(line.indexOf('\t') + 1), Types.STRING).setParallelism(1);

        DataStream<String> words = NativeStage.of("words", "words").cpu(0.25).heap("32m").apply(text).setParallelism(3);

        NativeStage.keyBy(words).window(TumblingEventTimeWindows.of(Duration.ofMinutes(1)))
                .process(new Count()).slotSharingGroup("default")
                .sinkTo(FileSink.forRowFormat(new Path(arguments[1]), new SimpleStringEncoder<String>())
                        .withRollingPolicy(OnCheckpointRollingPolicy.build()).build());
        env.execute("words by the minute");
    }

    private static final class Count extends ProcessWindowFunction<String, String, String, TimeWindow> {
        private static final long serialVersionUID = 1;

        @Override
        public void process(String word, Context context, Iterable<String> occurrences, Collector<String> out) {
            long count = 0;
            for (String unused : occurrences) {
                count++;
            }
            out.collect(context.window().getStart() / 60_000 + "\t" + word + "\t" + count);
        }
    }
}
