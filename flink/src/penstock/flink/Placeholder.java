package penstock.flink;

import java.util.function.Supplier;
import org.apache.flink.api.common.ExecutionConfig;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.operators.OutputTypeConfigurable;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/** Holds a native stage's place in the job graph, and supplies the bridge with its description. It never runs. */
final class Placeholder<T> extends AbstractStreamOperator<T>
        implements OneInputStreamOperator<T, T>, OutputTypeConfigurable<T>, Supplier<String> {
    private static final long serialVersionUID = 1;
    private static final ThreadLocal<Boolean> CHECKING = ThreadLocal.withInitial(() -> false);

    private final String description;
    /** Only in the client. */
    private final transient StreamExecutionEnvironment env;

    Placeholder(String description, StreamExecutionEnvironment env) {
        this.description = description;
        this.env = env;
    }

    @Override
    public String get() {
        return description;
    }

    /**
     * Flink calls this while {@code execute()} builds the graph, which is the one moment when the job is whole and not
     * yet submitted. The graph is built once more here, to be checked.
     */
    @Override
    public void setOutputType(TypeInformation<T> type, ExecutionConfig config) {
        if (env != null && !CHECKING.get()) {
            CHECKING.set(true);
            try {
                JobCheck.check(env.getStreamGraph(false), env.getConfiguration());
            } finally {
                CHECKING.remove();
            }
        }
    }

    @Override
    public void processElement(StreamRecord<T> element) {
        throw new IllegalStateException("a native stage runs only on a Penstock agent");
    }
}
