package penstock.bridge;

import java.io.IOException;
import java.util.function.Supplier;
import org.apache.flink.api.common.TaskInfo;
import org.apache.flink.configuration.CheckpointingOptions;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.core.fs.Path;
import org.apache.flink.runtime.execution.Environment;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import org.apache.flink.streaming.api.graph.NonChainedOutput;
import org.apache.flink.streaming.api.graph.StreamConfig;
import org.apache.flink.streaming.api.operators.SimpleOperatorFactory;
import penstock.internal.Conventions;

/**
 * Turns Flink's view of a task into the agent's.
 *
 * <p>Flink's descriptor has the wiring. The rest is in a description of the vertex: {@code stages} and
 * {@code working_dir} as the agent takes them, the record {@code format}, {@code operators} with the id under which
 * each stage's state is kept, and {@code routes} with {@code from} and {@code by} for each data set.
 */
final class TaskSpecs {
    /** Keys of a task's configuration. {@code penstock run} sets the first, and {@link AgentExecutor} the second. */
    static final String VERTEX = "penstock.vertex";
    static final String WIRING = "penstock.wiring";
    static final String DATA_SET = "data_set";

    private TaskSpecs() {}

    static JsonNode vertex(Environment env) throws IOException, UsageException {
        String described = env.getTaskConfiguration().getString(VERTEX, null);
        return described == null ? streamVertex(env) : AgentClient.JSON.readTree(described);
    }

    /** A {@link NativeStage}. Its placeholder comes from the job's own jar, so it is known by a JDK interface. */
    private static JsonNode streamVertex(Environment env) throws IOException, UsageException {
        StreamConfig stream = new StreamConfig(env.getTaskConfiguration());
        ClassLoader loader = env.getUserCodeClassLoader().asClassLoader();
        Object factory = stream.getStreamOperatorFactory(loader);
        if (!(factory instanceof SimpleOperatorFactory<?> simple
                && simple.getOperator() instanceof Supplier<?> placeholder)) {
            throw new UsageException(
                    "Java operators do not run on agents; give this one a slot sharing group with heap");
        }
        ObjectNode vertex = (ObjectNode) AgentClient.JSON.readTree(placeholder.get().toString());
        String stage = vertex.at("/stages/0/name").asText();
        vertex.putObject("operators").put(stage, stream.getOperatorID().toHexString());
        ObjectNode routes = vertex.putObject("routes");
        for (NonChainedOutput output : stream.getVertexNonChainedOutputs(loader)) {
            routes.putObject(output.getDataSetId().toString())
                    .put("from", stage).put("by", Conventions.routing(output.getPartitioner()));
        }
        return vertex;
    }

    /** All but the state to restore. */
    static ObjectNode spec(Environment env, JsonNode vertex) throws IOException, UsageException {
        TaskInfo info = env.getTaskInfo();
        ObjectNode spec = (ObjectNode) AgentClient.JSON.readTree(env.getTaskConfiguration().getString(WIRING, null));
        spec.put("job_id", env.getJobID().toString())
                .put("job_name", env.getJobInfo().getJobName())
                .put("vertex_id", env.getJobVertexId().toString())
                .put("name", info.getTaskName())
                .put("subtask", info.getIndexOfThisSubtask())
                .put("parallelism", info.getNumberOfParallelSubtasks())
                .put("key_groups", info.getMaxNumberOfParallelSubtasks())
                .put("attempt", info.getAttemptNumber());
        spec.set("stages", vertex.get("stages"));
        spec.set("working_dir", vertex.get("working_dir"));
        String format = vertex.path("format").asText("bytes");
        spec.get("inputs").forEach(input -> ((ObjectNode) input).put("format", format));
        for (JsonNode each : spec.get("outputs")) {
            ObjectNode output = ((ObjectNode) each).put("format", format);
            output.setAll((ObjectNode) vertex.get("routes").get(output.remove(DATA_SET).asText()));
        }
        if (CheckpointingOptions.isCheckpointingEnabled(env.getJobConfiguration())) {
            spec.put("checkpointed", true).put("checkpoint_dir", checkpointDirectory(env));
        }
        return spec;
    }

    /** Where the JobManager keeps this job's checkpoints. The job's settings override the cluster's. */
    private static String checkpointDirectory(Environment env) throws UsageException {
        Configuration config = new Configuration(env.getTaskManagerInfo().getConfiguration());
        config.addAll(env.getJobConfiguration());
        String configured = config.get(CheckpointingOptions.CHECKPOINTS_DIRECTORY);
        Path base = configured == null ? null : new Path(configured);
        if (base == null || !"file".equals(base.toUri().getScheme())) {
            throw new UsageException("agents cannot keep checkpoints in " + (base == null ? "the JobManager" : base)
                    + "; set execution.checkpointing.dir to a file: directory that all hosts have mounted");
        }
        return base.getPath()
                + (config.get(CheckpointingOptions.CREATE_CHECKPOINT_SUB_DIR) ? "/" + env.getJobID() : "");
    }
}
