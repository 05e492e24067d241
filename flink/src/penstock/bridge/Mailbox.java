package penstock.bridge;

import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** What Flink and the agent have for one task. Its own thread works through it, so no sender blocks. */
final class Mailbox {
    /** Above one late address for each of Flink's 32,768 possible producers. */
    private static final int CAPACITY = 65_536;

    private final BlockingQueue<Mail> queue = new LinkedBlockingQueue<>(CAPACITY);
    private volatile String failure;

    void post(Mail mail) {
        if (!queue.offer(mail)) {
            failure = "over " + CAPACITY + " commands and events were waiting for this task";
        }
    }

    void fail(String reason) {
        failure = reason;
        // Wakes the task. If the queue is full, it is awake.
        queue.offer(new Status(AgentClient.object()));
    }

    Mail take() throws InterruptedException, AgentException {
        Mail mail = queue.take();
        if (failure != null) {
            throw new AgentException(AgentException.UNREACHABLE, failure);
        }
        return mail;
    }

    sealed interface Mail {}

    /** For the agent. */
    record Command(JsonNode json) implements Mail {}

    /** From the agent. */
    record Event(JsonNode json) implements Mail {}

    /** The task's counters on the agent. */
    record Status(JsonNode json) implements Mail {}
}
