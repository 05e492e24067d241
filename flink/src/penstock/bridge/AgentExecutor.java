package penstock.bridge;

import java.io.File;
import java.io.IOException;
import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import org.apache.flink.api.common.ApplicationID;
import org.apache.flink.api.common.JobID;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.CoreOptions;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.configuration.NettyShuffleEnvironmentOptions;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.configuration.TaskManagerOptionsInternal;
import org.apache.flink.runtime.clusterframework.types.AllocationID;
import org.apache.flink.runtime.clusterframework.types.ResourceID;
import org.apache.flink.runtime.clusterframework.types.ResourceProfile;
import org.apache.flink.runtime.clusterframework.types.SlotID;
import org.apache.flink.runtime.deployment.TaskDeploymentDescriptor;
import org.apache.flink.runtime.entrypoint.WorkingDirectory;
import org.apache.flink.runtime.executiongraph.TaskInformation;
import org.apache.flink.runtime.externalresource.ExternalResourceInfoProvider;
import org.apache.flink.runtime.heartbeat.HeartbeatServices;
import org.apache.flink.runtime.io.network.partition.TaskExecutorPartitionTrackerImpl;
import org.apache.flink.runtime.jobmaster.JobMasterId;
import org.apache.flink.runtime.messages.Acknowledge;
import org.apache.flink.runtime.metrics.groups.TaskManagerMetricGroup;
import org.apache.flink.runtime.resourcemanager.ResourceManagerId;
import org.apache.flink.runtime.rpc.FatalErrorHandler;
import org.apache.flink.runtime.security.token.DelegationTokenReceiverRepository;
import org.apache.flink.runtime.shuffle.ShuffleServiceOptions;
import org.apache.flink.runtime.taskexecutor.SlotStatus;
import org.apache.flink.runtime.taskexecutor.TaskExecutor;
import org.apache.flink.runtime.taskexecutor.TaskExecutorResourceSpec;
import org.apache.flink.runtime.taskexecutor.TaskExecutorResourceUtils;
import org.apache.flink.runtime.taskexecutor.TaskManagerConfiguration;
import org.apache.flink.runtime.taskexecutor.TaskManagerServices;
import org.apache.flink.runtime.taskexecutor.TaskManagerServicesConfiguration;
import org.apache.flink.runtime.taskexecutor.exceptions.TaskSubmissionException;
import org.apache.flink.runtime.taskmanager.Task;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import org.apache.flink.util.SerializedValue;

/** Flink's own TaskExecutor, standing for one agent. It is public because Flink's RPC calls it by reflection. */
@SuppressWarnings("try") // About the close() that it inherits.
public final class AgentExecutor extends TaskExecutor {
    private final Services shared;
    private final Agent agent;
    private final TaskManagerServices own;
    /** The stand-ins in the bridge, by task id. Only the main thread uses it. */
    private final Map<String, Task> submitted = new HashMap<>();

    private AgentExecutor(Services shared, Agent agent, TaskManagerConfiguration settings, TaskManagerServices own,
            TaskManagerMetricGroup metrics, FatalErrorHandler fatal) {
        super(shared.rpc, settings, shared.leaders, own, ExternalResourceInfoProvider.NO_EXTERNAL_RESOURCES,
                HeartbeatServices.fromConfiguration(shared.config), metrics,
                shared.metrics.getMetricQueryServiceGatewayRpcAddress(), shared.blobs, fatal,
                new TaskExecutorPartitionTrackerImpl(own.getShuffleEnvironment()),
                new DelegationTokenReceiverRepository(shared.config, null));
        this.shared = shared;
        this.agent = agent;
        this.own = own;
    }

    /** The offer is only numbers: the bridge allocates none of it. */
    static AgentExecutor create(Services shared, Agent agent, TaskExecutorResourceSpec offer, File scratch,
            ExecutorService io, FatalErrorHandler fatal) throws Exception {
        ResourceID id = new ResourceID(agent.id);
        Configuration config = configuration(shared.config, agent, offer);
        WorkingDirectory directory = WorkingDirectory.create(scratch);
        var metrics = TaskManagerMetricGroup.createTaskManagerMetricGroup(shared.metrics, agent.host, id);
        TaskManagerServices own = TaskManagerServices.fromConfiguration(
                TaskManagerServicesConfiguration.fromConfiguration(config, id, agent.host, false, offer, directory),
                shared.blobs.getPermanentBlobService(), metrics, io, shared.rpc.getScheduledExecutor(), fatal,
                directory);

        // A Java job that names no resources asks for default slots. This one never fits, which keeps it away.
        ResourceProfile total = TaskExecutorResourceUtils.generateTotalAvailableResourceProfile(offer);
        var usual = TaskManagerConfiguration.fromConfiguration(config, offer, agent.host, directory.getTmpDirectory());
        var settings = new TaskManagerConfiguration(1, total.multiply(2), total, usual.getTmpDirectories(),
                usual.getRpcTimeout(), usual.getSlotTimeout(), usual.getMaxRegistrationDuration(), config, false,
                null, null, null, agent.host, usual.getTmpWorkingDirectory(),
                usual.getRetryingRegistrationConfiguration());
        return new AgentExecutor(shared, agent, settings, own, metrics, fatal);
    }

    private static Configuration configuration(Configuration cluster, Agent agent, TaskExecutorResourceSpec offer) {
        Configuration config = new Configuration(cluster);
        config.set(ShuffleServiceOptions.SHUFFLE_SERVICE_FACTORY_CLASS, AgentShuffle.Factory.class.getName());
        config.set(NettyShuffleEnvironmentOptions.DATA_PORT, agent.dataPort);
        // A job's jar may hold a second copy of these classes, which would know no agents.
        config.set(CoreOptions.ALWAYS_PARENT_FIRST_LOADER_PATTERNS_ADDITIONAL, List.of("penstock.bridge."));
        config.set(TaskManagerOptions.NUM_TASK_SLOTS, 1);
        config.set(TaskManagerOptionsInternal.TASK_MANAGER_NODE_ID, agent.name);
        // Registration insists on these, for the memory page of the web UI.
        config.set(TaskManagerOptions.TASK_HEAP_MEMORY, offer.getTaskHeapSize());
        config.set(TaskManagerOptions.TASK_OFF_HEAP_MEMORY, offer.getTaskOffHeapSize());
        config.set(TaskManagerOptions.MANAGED_MEMORY_SIZE, offer.getManagedMemorySize());
        config.set(TaskManagerOptions.NETWORK_MEMORY_MIN, offer.getNetworkMemSize());
        config.set(TaskManagerOptions.NETWORK_MEMORY_MAX, offer.getNetworkMemSize());
        for (var unused : List.of(TaskManagerOptions.FRAMEWORK_HEAP_MEMORY,
                TaskManagerOptions.FRAMEWORK_OFF_HEAP_MEMORY,
                TaskManagerOptions.JVM_METASPACE, TaskManagerOptions.JVM_OVERHEAD_MIN,
                TaskManagerOptions.JVM_OVERHEAD_MAX)) {
            config.set(unused, MemorySize.ZERO);
        }
        return config;
    }

    @Override
    public CompletableFuture<Acknowledge> requestSlot(SlotID slot, JobID job, ApplicationID application,
            AllocationID allocation, ResourceProfile profile, String master, ResourceManagerId from, Duration timeout) {
        var reply = super.requestSlot(slot, job, application, allocation, profile, master, from, timeout);
        publishSlots();
        return reply;
    }

    void publishSlotsSoon() {
        runAsync(() -> {
            publishSlots();
            forgetEndedTasks();
        });
    }

    /** Flink also frees slots in private methods, so the whole table is compared, not its changes. */
    private void publishSlots() {
        Map<String, ObjectNode> profiles = new HashMap<>();
        for (SlotStatus slot : own.getTaskSlotTable().createSlotReport(getResourceID())) {
            if (slot.getAllocationID() != null) {
                profiles.put(agent.slots.id(slot.getAllocationID()), Profiles.request(slot.getResourceProfile()));
            }
        }
        if (agent.slots.want(profiles)) {
            agent.later(agent.slots::reconcile);
        }
    }

    /** A task that is cancelled before it starts has no stand-in that could do this. */
    private void forgetEndedTasks() {
        submitted.values().removeIf(task -> task.getTerminationFuture().isDone());
        agent.tasks.keySet().retainAll(submitted.keySet());
    }

    /** Puts {@link NativeTask} in the place of the task's class. */
    @Override
    public CompletableFuture<Acknowledge> submitTask(TaskDeploymentDescriptor tdd, JobMasterId from, Duration timeout) {
        try {
            tdd.loadBigData(shared.blobs.getPermanentBlobService(), own.getJobInformationCache(),
                    own.getTaskInformationCache(), own.getShuffleDescriptorCache());
            TaskInformation task = tdd.getTaskInformation();
            Configuration config = new Configuration(task.getTaskConfiguration());
            config.setString(NativeTask.AGENT, agent.id);
            config.setString(TaskSpecs.WIRING,
                    AgentShuffle.wiring(tdd).put("slot", agent.slots.id(tdd.getAllocationId())).toString());
            var standIn = new TaskInformation(task.getJobVertexId(), task.getTaskName(), task.getNumberOfSubtasks(),
                    task.getMaxNumberOfSubtasks(), NativeTask.class.getName(), config);
            String id = tdd.getExecutionAttemptId().toString();
            // From here on, since a producer's address may arrive before the task's thread has started.
            agent.tasks.putIfAbsent(id, new Mailbox());
            var reply = super.submitTask(new TaskDeploymentDescriptor(tdd.getJobId(), inline(tdd.getJobInformation()),
                    inline(standIn), tdd.getExecutionAttemptId(), tdd.getAllocationId(), inline(tdd.getTaskRestore()),
                    tdd.getProducedPartitions(), tdd.getInputGates()), from, timeout);
            submitted.compute(id, (unused, earlier) -> own.getTaskSlotTable().getTask(tdd.getExecutionAttemptId()));
            return reply;
        } catch (Exception e) {
            return CompletableFuture.failedFuture(new TaskSubmissionException(e.toString(), e));
        }
    }

    private static <T> TaskDeploymentDescriptor.MaybeOffloaded<T> inline(T value) throws IOException {
        return value == null ? null : new TaskDeploymentDescriptor.NonOffloaded<>(new SerializedValue<>(value));
    }
}
