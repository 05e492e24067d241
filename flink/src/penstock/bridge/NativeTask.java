package penstock.bridge;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.HexFormat;
import java.util.NavigableSet;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentSkipListSet;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import org.apache.flink.runtime.checkpoint.CheckpointException;
import org.apache.flink.runtime.checkpoint.CheckpointFailureReason;
import org.apache.flink.runtime.checkpoint.CheckpointMetaData;
import org.apache.flink.runtime.checkpoint.CheckpointMetrics;
import org.apache.flink.runtime.checkpoint.CheckpointOptions;
import org.apache.flink.runtime.checkpoint.TaskStateSnapshot;
import org.apache.flink.runtime.execution.Environment;
import org.apache.flink.runtime.execution.SuppressRestartsException;
import org.apache.flink.runtime.io.network.api.CheckpointBarrier;
import org.apache.flink.runtime.io.network.api.serialization.EventSerializer;
import org.apache.flink.runtime.io.network.partition.consumer.PartitionConnectionException;
import org.apache.flink.runtime.jobgraph.tasks.AbstractInvokable;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;

/**
 * Stands in the bridge for one task that runs on an agent.
 *
 * <p>Flink calls {@link #restore}, {@link #invoke} and {@link #cleanUp} on the task's thread, and cancels it by an
 * interrupt. The checkpoint methods run on the executor's main thread, and only post to the mailbox. Failures are made
 * of JDK and Flink classes alone, since the JobManager must load them to see what kind they are.
 */
public final class NativeTask extends AbstractInvokable {
    /** The key of the task's configuration that holds its agent's id. */
    static final String AGENT = "penstock.agent";
    /** An agent's reason when a task upstream declined first. Passed on, it could overtake that task's and hide it. */
    private static final String ECHO = "it was aborted";

    private final Environment env;
    private final String id;
    private final Agent agent;
    private final Mailbox mailbox;
    /** Checkpoints triggered here that the agent has not answered. */
    private final NavigableSet<Long> owed = new ConcurrentSkipListSet<>();
    private volatile boolean ended;
    private TaskState state;
    private TaskCounters counters;

    public NativeTask(Environment env) throws IOException {
        super(env);
        this.env = env;
        id = env.getExecutionId().toString();
        agent = Agent.BY_ID.get(env.getTaskConfiguration().getString(AGENT, ""));
        mailbox = agent == null ? null : agent.tasks.get(id);
        if (mailbox == null) {
            throw new IOException("the agent has left the cluster");
        }
    }

    /** Deploys the task. Flink shows it as INITIALIZING meanwhile. */
    @Override
    public void restore() throws Exception {
        ObjectNode spec;
        try {
            JsonNode vertex = TaskSpecs.vertex(env);
            state = new TaskState(vertex);
            spec = TaskSpecs.spec(env, vertex).set("restore", state.toAgent(env.getTaskStateManager()));
        } catch (UsageException e) {
            throw permanent(e.getMessage());
        }
        try {
            agent.slots.require(spec.get("slot").asText());
        } catch (AgentException e) {
            throw failure(e.is(AgentException.UNREACHABLE) ? e.getMessage() : "it refused the slot: " + e.getMessage()
                    + (e.is("insufficient") ? "; if it takes local work, give it a share in the agents file" : ""));
        }
        try {
            agent.client.call("PUT", "tasks/" + id, spec);
        } catch (AgentException e) {
            throw e.is("invalid") ? permanent(e.getMessage()) : failure(e.getMessage());
        }
        counters = new TaskCounters(env);
    }

    /** Returning makes the task FINISHED, and throwing makes it FAILED. */
    @Override
    public void invoke() throws Exception {
        try {
            while (true) {
                Mailbox.Mail mail = mailbox.take();
                if (mail instanceof Mailbox.Command command) {
                    send(command.json());
                } else if (mail instanceof Mailbox.Status status) {
                    counters.update(status.json());
                } else if (mail instanceof Mailbox.Event event && handle(event.json())) {
                    return;
                }
            }
        } catch (AgentException e) {
            throw failure(e.getMessage());
        }
    }

    private void send(JsonNode command) throws AgentException {
        agent.client.call("POST", "tasks/" + id + "/commands", command);
    }

    /** True if the task has finished. */
    private boolean handle(JsonNode event) throws Exception {
        switch (event.path("event").asText()) {
            case "snapshot" -> acknowledge(event.get("snapshot"));
            case "declined" -> decline(event);
            // Once all tasks have said so, the JobManager starts the last checkpoint without waiting for its interval.
            case "end_of_data" -> env.getTaskManagerActions().notifyEndOfData(env.getExecutionId());
            case "ended" -> {
                end(event.get("status"));
                return true;
            }
            default -> { }
        }
        return false;
    }

    private void end(JsonNode status) throws Exception {
        counters.update(status);
        if (status.get("state").asText().equals("finished")) {
            counters.reportPartitions(status);
            return;
        }
        JsonNode failure = status.path("failure");
        String message = failure.path("message")
                .asText("it stopped the task: the slot was freed, its lease ran out, or the agent is shutting down");
        if (failure.hasNonNull("partition")) {
            // This makes the JobManager run the partition's producer again.
            throw new PartitionConnectionException(AgentShuffle.partition(failure.get("partition").asText()),
                    failure(message));
        }
        throw failure.path("permanent").asBoolean() ? permanent(message) : failure(message);
    }

    private void acknowledge(JsonNode snapshot) {
        long checkpoint = snapshot.get("checkpoint").asLong();
        TaskStateSnapshot handles = env.getTaskStateManager().isTaskDeployedAsFinished()
                ? TaskStateSnapshot.FINISHED_ON_RESTORE : state.toFlink(snapshot);
        JsonNode times = snapshot.get("times");
        long inFlight = snapshot.get("in_flight_bytes").asLong();
        var metrics = new CheckpointMetrics(0, inFlight,
                TimeUnit.MICROSECONDS.toNanos(times.get("alignment_us").asLong()),
                TimeUnit.MICROSECONDS.toMillis(times.get("snapshot_us").asLong()), 0,
                TimeUnit.MICROSECONDS.toNanos(times.get("start_delay_us").asLong()), inFlight > 0,
                handles.getStateSize(), handles.getStateSize());
        owed.remove(checkpoint);
        env.acknowledgeCheckpoint(checkpoint, metrics, handles);
    }

    private void decline(JsonNode event) {
        long checkpoint = event.get("checkpoint").asLong();
        String reason = event.get("reason").asText();
        owed.remove(checkpoint);
        if (!reason.equals(ECHO)) {
            // Flink does not count this kind against the job, so a savepoint into a wrong place fails only itself.
            decline(checkpoint, reason, CheckpointFailureReason.TASK_CHECKPOINT_FAILURE);
        }
    }

    private void decline(long checkpoint, String reason, CheckpointFailureReason kind) {
        env.declineCheckpoint(checkpoint, new CheckpointException("agent " + agent.name + ": " + reason + ".", kind));
    }

    @Override
    public void cleanUp(Throwable failure) {
        // A trigger that crossed the task's end would stay pending, and block the last checkpoint, until its timeout.
        ended = true;
        owed.forEach(checkpoint ->
                decline(checkpoint, "the task has ended", CheckpointFailureReason.CHECKPOINT_DECLINED_TASK_CLOSING));
        try {
            // Answers once the task has stopped, so its next attempt never runs beside it.
            agent.client.delete("tasks/" + id);
        } catch (AgentException e) {
            agent.later(() -> agent.client.delete("tasks/" + id));
        }
    }

    @Override
    public CompletableFuture<Boolean> triggerCheckpointAsync(CheckpointMetaData checkpoint, CheckpointOptions options) {
        owed.add(checkpoint.getCheckpointId());
        if (ended) {
            return CompletableFuture.completedFuture(false);
        }
        try {
            ByteBuffer event = EventSerializer.toSerializedEvent(
                    new CheckpointBarrier(checkpoint.getCheckpointId(), checkpoint.getTimestamp(), options));
            String barrier = HexFormat.of().formatHex(event.array(), 0, event.limit());
            mailbox.post(new Mailbox.Command(AgentClient.object().put("command", "trigger").put("barrier", barrier)));
            return CompletableFuture.completedFuture(true);
        } catch (IOException e) {
            return CompletableFuture.failedFuture(e);
        }
    }

    @Override
    public Future<Void> notifyCheckpointCompleteAsync(long checkpoint) {
        owed.headSet(checkpoint, true).clear();
        return notify("complete", checkpoint);
    }

    /** Also repeats the latest completion, whose own notification may have been lost. */
    @Override
    public Future<Void> notifyCheckpointAbortAsync(long checkpoint, long latestCompleted) {
        owed.remove(checkpoint);
        if (latestCompleted > 0) {
            notify("complete", latestCompleted);
        }
        return notify("abort", checkpoint);
    }

    @Override
    public Future<Void> notifyCheckpointSubsumedAsync(long checkpoint) {
        return CompletableFuture.completedFuture(null);
    }

    private Future<Void> notify(String command, long checkpoint) {
        mailbox.post(new Mailbox.Command(AgentClient.object().put("command", command).put("checkpoint", checkpoint)));
        return CompletableFuture.completedFuture(null);
    }

    private Exception failure(String message) {
        Exception failure = new Exception("agent " + agent.name + ": " + message);
        // The bridge's frames say nothing about a failure on the agent.
        failure.setStackTrace(new StackTraceElement[0]);
        return failure;
    }

    private Exception permanent(String message) {
        return new SuppressRestartsException(failure(message));
    }
}
