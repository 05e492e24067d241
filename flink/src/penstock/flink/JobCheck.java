package penstock.flink;

import java.util.stream.Stream;
import org.apache.flink.configuration.CheckpointingOptions;
import org.apache.flink.configuration.ReadableConfig;
import org.apache.flink.runtime.clusterframework.types.ResourceProfile;
import org.apache.flink.runtime.jobgraph.JobType;
import org.apache.flink.streaming.api.graph.StreamEdge;
import org.apache.flink.streaming.api.graph.StreamGraph;
import org.apache.flink.streaming.api.graph.StreamNode;
import org.apache.flink.streaming.api.operators.SimpleOperatorFactory;
import penstock.internal.Conventions;

/** Refuses a mixed job that would hang or go wrong, with the reason. */
final class JobCheck {
    private JobCheck() {}

    static void check(StreamGraph graph, ReadableConfig config) {
        Conventions.checkScheduler(config);
        require(graph.getJobType() == JobType.STREAMING,
                "a job with a native stage runs only in streaming mode; set execution.runtime-mode to STREAMING");
        require(!config.get(CheckpointingOptions.ENABLE_UNALIGNED),
                "a job with a native stage takes only aligned checkpoints;"
                + " unset execution.checkpointing.unaligned.enabled");
        for (StreamNode node : graph.getStreamNodes()) {
            checkGroup(graph, node);
            if (isNative(node)) {
                node.getOutEdges().forEach(edge -> checkEdge(node, edge, graph.getTargetVertex(edge)));
            }
        }
    }

    private static void checkGroup(StreamGraph graph, StreamNode node) {
        String name = node.getOperatorName();
        String group = node.getSlotSharingGroup();
        ResourceProfile profile = graph.getSlotSharingGroupResource(group).orElse(ResourceProfile.UNKNOWN);
        require(!profile.equals(ResourceProfile.UNKNOWN), "slot sharing group " + group + " of " + name
                + " has no resources, and Flink would never schedule it beside a native stage; pass"
                + " env.registerSlotSharingGroup() a group of that name with CPU cores and task heap");
        if (profile.getExtendedResources().containsKey(Conventions.MARKER_RESOURCE)) {
            require(isNative(node),
                    name + " is a Java operator in " + group + ", the slot sharing group of a native stage,"
                    + " which it inherits unless it names another; call slotSharingGroup(\"default\") on it");
        } else {
            require(!isNative(node), "native stage " + name + " must stay in its own slot sharing group, not " + group);
        }
    }

    private static void checkEdge(StreamNode stage, StreamEdge edge, StreamNode target) {
        if (Conventions.routing(edge.getPartitioner()).equals("hash")) {
            // Two-input operators number their inputs from 1, and others have 0.
            int input = Math.max(0, edge.getTypeNumber() - 1);
            require(Stream.of(target.getStatePartitioners()).skip(input).limit(1)
                    .anyMatch(NativeStage.Key.class::isInstance),
                    "native stage " + stage.getOperatorName() + " cannot run the Java key selector of "
                    + target.getOperatorName() + "; use NativeStage.keyBy(), or put a Java operator between them");
        }
    }

    private static boolean isNative(StreamNode node) {
        return node.getOperatorFactory() instanceof SimpleOperatorFactory<?> factory
                && factory.getOperator() instanceof Placeholder;
    }

    private static void require(boolean condition, String message) {
        if (!condition) {
            throw new IllegalArgumentException(message);
        }
    }
}
