package peer;

import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.atomic.AtomicLong;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.ConfigurationUtils;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.configuration.NettyShuffleEnvironmentOptions;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.metrics.groups.UnregisteredMetricsGroup;
import org.apache.flink.runtime.checkpoint.channel.ChannelStateWriter;
import org.apache.flink.runtime.checkpoint.channel.ResultSubpartitionInfo;
import org.apache.flink.runtime.clusterframework.types.ResourceID;
import org.apache.flink.runtime.deployment.InputGateDeploymentDescriptor;
import org.apache.flink.runtime.deployment.ResultPartitionDeploymentDescriptor;
import org.apache.flink.runtime.deployment.TaskDeploymentDescriptor.NonOffloaded;
import org.apache.flink.runtime.deployment.TaskDeploymentDescriptorFactory.ShuffleDescriptorAndIndex;
import org.apache.flink.runtime.deployment.TaskDeploymentDescriptorFactory.ShuffleDescriptorGroup;
import org.apache.flink.runtime.execution.ExecutionState;
import org.apache.flink.runtime.executiongraph.ExecutionAttemptID;
import org.apache.flink.runtime.executiongraph.IndexRange;
import org.apache.flink.runtime.io.network.NettyShuffleEnvironment;
import org.apache.flink.runtime.io.network.NettyShuffleServiceFactory;
import org.apache.flink.runtime.io.network.TaskEventDispatcher;
import org.apache.flink.runtime.io.network.buffer.Buffer;
import org.apache.flink.runtime.io.network.partition.PartitionProducerStateProvider;
import org.apache.flink.runtime.io.network.partition.PipelinedResultPartition;
import org.apache.flink.runtime.io.network.partition.ResultPartition;
import org.apache.flink.runtime.io.network.partition.ResultPartitionID;
import org.apache.flink.runtime.io.network.partition.ResultPartitionType;
import org.apache.flink.runtime.io.network.partition.consumer.SingleInputGate;
import org.apache.flink.runtime.shuffle.NettyShuffleDescriptor;
import org.apache.flink.runtime.shuffle.NettyShuffleDescriptor.NetworkPartitionConnectionInfo;
import org.apache.flink.runtime.shuffle.PartitionDescriptor;
import org.apache.flink.runtime.shuffle.ShuffleEnvironmentContext;
import org.apache.flink.runtime.shuffle.ShuffleIOOwnerContext;
import org.apache.flink.types.Either;
import org.apache.flink.util.SerializedValue;
import org.apache.flink.util.concurrent.ScheduledExecutorServiceAdapter;

/** One TaskManager's network stack on 127.0.0.1, with this class standing in for the JobManager. */
final class Shuffle {
    /** The partition type of streaming jobs. */
    private static final ResultPartitionType STREAMING = ResultPartitionType.PIPELINED_BOUNDED;

    /** No environment is given this id, so a channel that reads from it is always remote. */
    private static final ResourceID REMOTE = new ResourceID("remote-producer");

    final InetSocketAddress address;
    final String[] tempDirs;
    final MemorySize memory;
    /** How many PartitionNotFoundExceptions this environment's channels have received. */
    final AtomicLong partitionNotFound = new AtomicLong();

    private final NettyShuffleEnvironment environment;
    private final Ids ids;

    /** {@code buffers} sizes the network memory, unless the configuration does. */
    Shuffle(Configuration base, String ports, Ids ids, long buffers) throws IOException {
        Configuration config = new Configuration(base);
        config.set(NettyShuffleEnvironmentOptions.DATA_BIND_PORT, ports);
        long segmentSize = config.get(TaskManagerOptions.MEMORY_SEGMENT_SIZE).getBytes();
        this.memory = config.getOptional(TaskManagerOptions.NETWORK_MEMORY_MIN)
                .orElse(new MemorySize(buffers * segmentSize));
        this.tempDirs = ConfigurationUtils.parseTempDirectories(config);
        this.ids = ids;

        InetAddress loopback = InetAddress.getByName("127.0.0.1");
        ScheduledExecutorService executor = Executors.newSingleThreadScheduledExecutor();
        this.environment = new NettyShuffleServiceFactory().createShuffleEnvironment(
                new ShuffleEnvironmentContext(
                        config,
                        ResourceID.generate(),
                        memory,
                        /* localCommunicationOnly */ false,
                        loopback,
                        config.get(TaskManagerOptions.NUM_TASK_SLOTS),
                        tempDirs,
                        new TaskEventDispatcher(),
                        new UnregisteredMetricsGroup(),
                        executor,
                        new ScheduledExecutorServiceAdapter(executor)));
        this.address = new InetSocketAddress(loopback, environment.start());
    }

    /** The most buffers that these partitions can hold, overdraft included. */
    static long buffersForPartitions(int partitions, int subpartitions) {
        return partitions * (2L * subpartitions + 8 + 20);
    }

    /** The most buffers that these blocking partitions can hold. */
    static long buffersForBlockingPartitions(int partitions, int subpartitions) {
        return partitions * Math.max(512, 4L * subpartitions);
    }

    /** The most buffers that these gates can hold. */
    static long buffersForGates(int gates, int channels) {
        return gates * (2L * channels + 8);
    }

    /** Creates a producer's streaming partition and makes it available to PartitionRequests. */
    PipelinedResultPartition openPartition(int producer, int producers, int subpartitions)
            throws IOException {
        var partition = (PipelinedResultPartition) openPartition(STREAMING, producer, producers, subpartitions);
        partition.setChannelStateWriter(new DiscardingStateWriter());
        return partition;
    }

    ResultPartition openPartition(ResultPartitionType type, int producer, int producers, int subpartitions)
            throws IOException {
        ResultPartitionID id = ids.partition(producer);
        PartitionDescriptor shape = new PartitionDescriptor(
                ids.dataSet(), producers, id.getPartitionId(), type, subpartitions,
                /* connectionIndex */ 0, /* broadcast */ false, /* allToAll */ true,
                /* consumerCountUndefined */ false);
        var deployment = new ResultPartitionDeploymentDescriptor(
                shape, locate(id, address), /* maxParallelism */ 1 << 15);
        ResultPartition partition = environment
                .createResultPartitionWriters(owner(id.getProducerId()), List.of(deployment))
                .get(0);
        partition.setup();
        return partition;
    }

    /**
     * Creates one gate, not yet connected, for each subpartition from {@code first} to {@code last}.
     * A gate's channel p reads from producer p.
     */
    List<SingleInputGate> openGates(InetSocketAddress server, int producers, int first, int last)
            throws IOException {
        ShuffleDescriptorAndIndex[] channels = locateAll(server, producers);
        List<InputGateDeploymentDescriptor> deployments = new ArrayList<>();
        for (int s = first; s <= last; s++) {
            deployments.add(new InputGateDeploymentDescriptor(ids.dataSet(), STREAMING, s, channels));
        }
        return openGates(first, deployments);
    }

    /** Creates one gate whose channel p reads all of a range of producer p's blocking partition. */
    SingleInputGate openRangeGate(InetSocketAddress server, int producers, int first, int last)
            throws IOException {
        var channels = new ShuffleDescriptorGroup(locateAll(server, producers));
        var deployment = new InputGateDeploymentDescriptor(
                ids.dataSet(), ResultPartitionType.BLOCKING, new IndexRange(first, last), producers,
                List.of(new NonOffloaded<>(new SerializedValue<>(channels))));
        return openGates(first, List.of(deployment)).get(0);
    }

    /** Sends a gate's requests, which it does only after its recovered channel state, here empty, has been read. */
    static void connect(SingleInputGate gate) throws IOException, InterruptedException {
        gate.setChannelStateWriter(ChannelStateWriter.NO_OP);
        gate.finishReadRecoveredState();
        while (!gate.getStateConsumedFuture().isDone()) {
            gate.pollNext();
        }
        gate.requestPartitions();
    }

    /** Stops the stack and deletes its files. */
    void close() {
        environment.close();
    }

    private List<SingleInputGate> openGates(int subtask, List<InputGateDeploymentDescriptor> deployments)
            throws IOException {
        PartitionProducerStateProvider jobManager = (dataSet, partition, reply) -> {
            partitionNotFound.incrementAndGet();
            reply.accept(new ProducerIsRunning());
        };
        List<SingleInputGate> gates =
                environment.createInputGates(owner(ids.consumer(subtask)), jobManager, deployments);
        for (SingleInputGate gate : gates) {
            gate.setup();
        }
        return gates;
    }

    private ShuffleIOOwnerContext owner(ExecutionAttemptID task) {
        return environment.createShuffleIOOwnerContext(
                "task " + task.getSubtaskIndex(), task, new UnregisteredMetricsGroup());
    }

    private ShuffleDescriptorAndIndex[] locateAll(InetSocketAddress server, int producers) {
        ShuffleDescriptorAndIndex[] channels = new ShuffleDescriptorAndIndex[producers];
        Arrays.setAll(channels, p -> new ShuffleDescriptorAndIndex(locate(ids.partition(p), server), p));
        return channels;
    }

    private static NettyShuffleDescriptor locate(ResultPartitionID id, InetSocketAddress server) {
        return new NettyShuffleDescriptor(REMOTE, new NetworkPartitionConnectionInfo(server, 0), id);
    }

    /** Takes the buffers that an unaligned barrier overtakes; Flink's no-op writer would leak them. */
    private static final class DiscardingStateWriter extends ChannelStateWriter.NoOpChannelStateWriter {
        @Override
        public void addOutputData(long checkpoint, ResultSubpartitionInfo info, int start, Buffer... data) {
            for (Buffer buffer : data) {
                buffer.recycleBuffer();
            }
        }
    }

    /** The answer that makes a channel repeat its PartitionRequest. */
    private static final class ProducerIsRunning
            implements PartitionProducerStateProvider.ResponseHandle {
        @Override
        public ExecutionState getConsumerExecutionState() {
            return ExecutionState.RUNNING;
        }

        @Override
        public Either<ExecutionState, Throwable> getProducerExecutionState() {
            return Either.Left(ExecutionState.RUNNING);
        }

        @Override
        public void cancelConsumption() {
            Main.fail(new IllegalStateException("consumption cancelled"));
        }

        @Override
        public void failConsumption(Throwable cause) {
            Main.fail(cause);
        }
    }
}
