package penstock.submit;

import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import org.apache.flink.api.common.ExecutionConfig;
import org.apache.flink.api.common.JobID;
import org.apache.flink.api.common.resources.ExternalResource;
import org.apache.flink.client.program.rest.RestClusterClient;
import org.apache.flink.configuration.CheckpointingOptions;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.GlobalConfiguration;
import org.apache.flink.configuration.HighAvailabilityOptions;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.configuration.RestOptions;
import org.apache.flink.configuration.SecurityOptions;
import org.apache.flink.core.execution.RecoveryClaimMode;
import org.apache.flink.runtime.OperatorIDPair;
import org.apache.flink.runtime.checkpoint.CheckpointRetentionPolicy;
import org.apache.flink.runtime.clusterframework.types.ResourceProfile;
import org.apache.flink.runtime.io.network.partition.ResultPartitionType;
import org.apache.flink.runtime.jobgraph.DistributionPattern;
import org.apache.flink.runtime.jobgraph.IntermediateDataSetID;
import org.apache.flink.runtime.jobgraph.JobGraph;
import org.apache.flink.runtime.jobgraph.JobType;
import org.apache.flink.runtime.jobgraph.JobVertex;
import org.apache.flink.runtime.jobgraph.JobVertexID;
import org.apache.flink.runtime.jobgraph.OperatorID;
import org.apache.flink.runtime.jobgraph.SavepointRestoreSettings;
import org.apache.flink.runtime.jobgraph.tasks.AbstractInvokable;
import org.apache.flink.runtime.jobgraph.tasks.CheckpointCoordinatorConfiguration;
import org.apache.flink.runtime.jobgraph.tasks.JobCheckpointingSettings;
import org.apache.flink.runtime.jobmanager.scheduler.SlotSharingGroup;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;

/**
 * Usage: Submit REST_URL FLINK_CONF_DIR &lt; graph.json. Builds a job graph and submits it.
 *
 * <p>The JobManager takes a graph only as serialized Java objects. The `penstock` binary carries this one file, and
 * runs it from source; agent/src/cluster/graph.rs writes its input.
 */
public final class Submit {
    private Submit() {}

    public static void main(String[] arguments) {
        try (var client = new RestClusterClient<>(clientConfig(URI.create(arguments[0]), arguments[1]), "standalone")) {
            client.submitJob(graph(new ObjectMapper().readTree(System.in))).get();
        } catch (Exception e) {
            Throwable cause = e;
            while (cause.getCause() != null) {
                cause = cause.getCause();
            }
            System.err.println(cause);
            System.exit(1);
        }
    }

    /** The configuration directory matters only for the trust store of an https JobManager. */
    private static Configuration clientConfig(URI url, String directory) {
        boolean https = url.getScheme().equals("https");
        Configuration config = https ? GlobalConfiguration.loadConfiguration(directory) : new Configuration();
        config.set(HighAvailabilityOptions.HA_MODE, "NONE");
        config.set(SecurityOptions.SSL_REST_ENABLED, https);
        config.set(RestOptions.ADDRESS, url.getHost());
        config.set(RestOptions.PORT, url.getPort() >= 0 ? url.getPort() : https ? 443 : 80);
        config.set(RestOptions.PATH, url.getPath());
        config.set(RestOptions.RETRY_MAX_ATTEMPTS, 3);
        return config;
    }

    private static JobGraph graph(JsonNode job) throws Exception {
        JobGraph graph = new JobGraph(JobID.fromHexString(job.get("id").asText()), job.get("name").asText());
        graph.setJobType(job.get("batch").asBoolean() ? JobType.BATCH : JobType.STREAMING);
        graph.setExecutionConfig(new ExecutionConfig());
        Configuration config = graph.getJobConfiguration();
        job.get("config").properties().forEach(entry -> config.setString(entry.getKey(), entry.getValue().asText()));

        List<SlotSharingGroup> groups = new ArrayList<>();
        job.get("groups").forEach(group -> groups.add(group(group)));
        List<JobVertex> vertices = new ArrayList<>();
        for (JsonNode json : job.get("vertices")) {
            JobVertex vertex = vertex((ObjectNode) json);
            vertex.setSlotSharingGroup(groups.get(json.get("group").asInt()));
            vertices.add(vertex);
            graph.addVertex(vertex);
        }
        for (JsonNode edge : job.get("edges")) {
            int from = edge.get("from").asInt();
            String by = edge.get("by").asText();
            var dataSet = new IntermediateDataSetID();
            vertices.get(edge.get("to").asInt()).connectNewDataSetAsInput(vertices.get(from),
                    by.equals("forward") ? DistributionPattern.POINTWISE : DistributionPattern.ALL_TO_ALL,
                    edge.get("exchange").asText().equals("blocking")
                            ? ResultPartitionType.BLOCKING : ResultPartitionType.PIPELINED_BOUNDED,
                    dataSet, by.equals("broadcast"), by.equals("forward")).setShipStrategyName(by);
            // A deployment descriptor does not say how records are routed.
            job.get("vertices").get(from).withObject("/routes").putObject(dataSet.toString())
                    .put("from", edge.get("stage").asText()).put("by", by);
        }
        for (int i = 0; i < vertices.size(); i++) {
            vertices.get(i).getConfiguration().setString("penstock.vertex", job.get("vertices").get(i).toString());
        }

        if (graph.getJobType() == JobType.STREAMING) {
            graph.setSnapshotSettings(checkpointing(config));
        }
        if (job.hasNonNull("resume")) {
            JsonNode resume = job.get("resume");
            graph.setSavepointRestoreSettings(SavepointRestoreSettings.forPath(resume.get("path").asText(), false,
                    resume.get("claim").asBoolean() ? RecoveryClaimMode.CLAIM : RecoveryClaimMode.NO_CLAIM));
        }
        return graph;
    }

    private static SlotSharingGroup group(JsonNode json) {
        ResourceProfile.Builder profile = ResourceProfile.newBuilder()
                .setCpuCores(json.get("cpu_cores").asDouble())
                .setTaskHeapMemory(new MemorySize(json.get("task_heap").asLong()))
                .setTaskOffHeapMemory(new MemorySize(json.get("task_off_heap").asLong()))
                .setManagedMemory(new MemorySize(json.get("managed").asLong()))
                .setNetworkMemory(new MemorySize(json.get("network").asLong()));
        json.get("external").properties().forEach(
                each -> profile.setExtendedResource(new ExternalResource(each.getKey(), each.getValue().asDouble())));
        SlotSharingGroup group = new SlotSharingGroup();
        group.setResourceProfile(profile.build());
        return group;
    }

    /** Adds the id of each stage to {@code json}. Savepoints find state by it, so it depends on the name alone. */
    private static JobVertex vertex(ObjectNode json) {
        List<OperatorIDPair> operators = new ArrayList<>();
        for (JsonNode stage : json.get("stages")) {
            String name = stage.get("name").asText();
            UUID hash = UUID.nameUUIDFromBytes(name.getBytes(StandardCharsets.UTF_8));
            var id = new OperatorID(hash.getMostSignificantBits(), hash.getLeastSignificantBits());
            // Flink lists a chain from its tail.
            operators.add(0, OperatorIDPair.of(id, null, name, name));
            json.withObject("/operators").put(name, id.toHexString());
        }
        OperatorID head = operators.get(operators.size() - 1).getGeneratedOperatorID();
        JobVertex vertex = new JobVertex(json.get("name").asText(), new JobVertexID(head.getBytes()), operators);
        // The bridge puts its own class in this one's place.
        vertex.setInvokableClass(AbstractInvokable.class);
        vertex.setParallelism(json.get("parallelism").asInt());
        vertex.setMaxParallelism(json.get("key_groups").asInt());
        return vertex;
    }

    /**
     * With a graph built by hand, the JobManager ignores the configuration. Savepoints need these even with no
     * interval.
     */
    private static JobCheckpointingSettings checkpointing(Configuration config) {
        return new JobCheckpointingSettings(CheckpointCoordinatorConfiguration.builder()
                .setCheckpointInterval(config.getOptional(CheckpointingOptions.CHECKPOINTING_INTERVAL)
                        .map(Duration::toMillis)
                        .orElse(CheckpointCoordinatorConfiguration.DISABLED_CHECKPOINT_INTERVAL))
                .setCheckpointTimeout(config.get(CheckpointingOptions.CHECKPOINTING_TIMEOUT).toMillis())
                .setMinPauseBetweenCheckpoints(
                        config.get(CheckpointingOptions.MIN_PAUSE_BETWEEN_CHECKPOINTS).toMillis())
                .setTolerableCheckpointFailureNumber(config.get(CheckpointingOptions.TOLERABLE_FAILURE_NUMBER))
                .setUnalignedCheckpointsEnabled(config.get(CheckpointingOptions.ENABLE_UNALIGNED))
                .setAlignedCheckpointTimeout(config.get(CheckpointingOptions.ALIGNED_CHECKPOINT_TIMEOUT).toMillis())
                .setCheckpointRetentionPolicy(CheckpointRetentionPolicy.RETAIN_ON_CANCELLATION)
                .setMaxConcurrentCheckpoints(1)
                .setExactlyOnce(true)
                // Without this, every checkpoint fails once one task has finished.
                .setEnableCheckpointsAfterTasksFinish(true)
                .build(), null);
    }
}
