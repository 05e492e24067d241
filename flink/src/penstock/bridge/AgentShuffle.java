package penstock.bridge;

import java.util.Collection;
import java.util.HexFormat;
import java.util.List;
import org.apache.flink.metrics.MetricGroup;
import org.apache.flink.runtime.deployment.InputGateDeploymentDescriptor;
import org.apache.flink.runtime.deployment.ResultPartitionDeploymentDescriptor;
import org.apache.flink.runtime.deployment.TaskDeploymentDescriptor;
import org.apache.flink.runtime.executiongraph.ExecutionAttemptID;
import org.apache.flink.runtime.executiongraph.IndexRange;
import org.apache.flink.runtime.executiongraph.PartitionInfo;
import org.apache.flink.runtime.io.network.api.writer.ResultPartitionWriter;
import org.apache.flink.runtime.io.network.partition.PartitionProducerStateProvider;
import org.apache.flink.runtime.io.network.partition.ResultPartitionID;
import org.apache.flink.runtime.io.network.partition.ResultPartitionType;
import org.apache.flink.runtime.io.network.partition.consumer.IndexedInputGate;
import org.apache.flink.runtime.shuffle.NettyShuffleDescriptor;
import org.apache.flink.runtime.shuffle.ShuffleDescriptor;
import org.apache.flink.runtime.shuffle.ShuffleEnvironment;
import org.apache.flink.runtime.shuffle.ShuffleEnvironmentContext;
import org.apache.flink.runtime.shuffle.ShuffleIOOwnerContext;
import org.apache.flink.runtime.shuffle.ShuffleMaster;
import org.apache.flink.runtime.shuffle.ShuffleMasterContext;
import org.apache.flink.runtime.shuffle.ShuffleServiceFactory;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ArrayNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import org.apache.flink.util.NetUtils;

/** A shuffle service without sockets or buffers. It reports the agent's data port as its own. */
record AgentShuffle(Agent agent) implements ShuffleEnvironment<ResultPartitionWriter, IndexedInputGate> {
    /** Flink makes it by reflection. */
    public static final class Factory
            implements ShuffleServiceFactory<ShuffleDescriptor, ResultPartitionWriter, IndexedInputGate> {
        @Override
        public ShuffleMaster<ShuffleDescriptor> createShuffleMaster(ShuffleMasterContext context) {
            throw new UnsupportedOperationException("the JobManager keeps its own Netty shuffle master");
        }

        @Override
        public AgentShuffle createShuffleEnvironment(ShuffleEnvironmentContext context) {
            return new AgentShuffle(Agent.BY_ID.get(context.getTaskExecutorResourceId().getResourceIdString()));
        }
    }

    /** A task's inputs and outputs, as far as its descriptor tells. Each output also names its data set. */
    static ObjectNode wiring(TaskDeploymentDescriptor tdd) {
        ObjectNode json = AgentClient.object();
        ArrayNode outputs = json.putArray("outputs");
        for (ResultPartitionDeploymentDescriptor output : tdd.getProducedPartitions()) {
            outputs.addObject()
                    .put(TaskSpecs.DATA_SET, output.getResultId().toString())
                    .put("partition", hex(output.getShuffleDescriptor().getResultPartitionID()))
                    .put("exchange", exchange(output.getPartitionType()))
                    .put("subpartitions", output.getNumberOfSubpartitions())
                    .put("key_groups", output.getMaxParallelism());
        }
        ArrayNode inputs = json.putArray("inputs");
        for (InputGateDeploymentDescriptor gate : tdd.getInputGates()) {
            ArrayNode channels =
                    inputs.addObject().put("exchange", exchange(gate.getConsumedPartitionType())).putArray("channels");
            ShuffleDescriptor[] producers = gate.getShuffleDescriptors();
            for (IndexRange consumed : gate.getConsumedShuffleDescriptorRanges()) {
                for (int i = consumed.getStartIndex(); i <= consumed.getEndIndex(); i++) {
                    IndexRange range = gate.getConsumedSubpartitionRange(i);
                    channels.add(locate(producers[i]).put("first", range.getStartIndex())
                            .put("last", range.getEndIndex()));
                }
            }
        }
        return json;
    }

    static ResultPartitionID partition(String hex) {
        return new ResultPartitionID(HexFormat.of().parseHex(hex));
    }

    private static String hex(ResultPartitionID id) {
        return HexFormat.of().formatHex(id.getBytes());
    }

    private static String exchange(ResultPartitionType type) {
        return type.isBlockingOrBlockingPersistentResultPartition() ? "blocking" : "pipelined";
    }

    /** The address is left out while the producer is not scheduled. */
    private static ObjectNode locate(ShuffleDescriptor producer) {
        ObjectNode json = AgentClient.object().put("partition", hex(producer.getResultPartitionID()));
        if (producer instanceof NettyShuffleDescriptor known) {
            json.put("address", NetUtils.socketAddressToUrlString(known.getConnectionId().getAddress()));
        }
        return json;
    }

    @Override
    public int start() {
        return agent.dataPort;
    }

    @Override
    public boolean updatePartitionInfo(ExecutionAttemptID consumer, PartitionInfo update) {
        Mailbox mailbox = agent.tasks.get(consumer.toString());
        if (mailbox != null) {
            mailbox.post(new Mailbox.Command(locate(update.getShuffleDescriptor()).put("command", "locate")));
        }
        return mailbox != null;
    }

    @Override
    public void releasePartitionsLocally(Collection<ResultPartitionID> partitions) {
        partitions.forEach(id -> agent.later(() -> agent.client.delete("partitions/" + hex(id))));
    }

    @Override
    public Collection<ResultPartitionID> getPartitionsOccupyingLocalResources() {
        return List.of();
    }

    @Override
    public ShuffleIOOwnerContext createShuffleIOOwnerContext(String name, ExecutionAttemptID task, MetricGroup group) {
        return new ShuffleIOOwnerContext(name, task, group, group, group);
    }

    @Override
    public List<ResultPartitionWriter> createResultPartitionWriters(
            ShuffleIOOwnerContext owner, List<ResultPartitionDeploymentDescriptor> outputs) {
        return List.of();
    }

    @Override
    public List<IndexedInputGate> createInputGates(
            ShuffleIOOwnerContext owner, PartitionProducerStateProvider states,
            List<InputGateDeploymentDescriptor> inputs) {
        return List.of();
    }

    @Override
    public void close() {}
}
