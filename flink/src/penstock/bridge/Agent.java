package penstock.bridge;

import java.net.URI;
import java.time.Duration;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.RejectedExecutionException;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** One run of one agent, for as long as it is registered with Flink. */
final class Agent {
    /** Flink makes the shuffle service and the tasks from class names, so they look their agent up here. */
    static final Map<String, Agent> BY_ID = new ConcurrentHashMap<>();

    private static final Logger LOG = LoggerFactory.getLogger(Agent.class);

    /** New each time, so that the JobManager never confuses this registration with an earlier one. */
    final String id;
    final String name;
    final String host;
    final int dataPort;
    final AgentClient client;
    final Slots slots;
    /** By task id, from submission until the agent has removed the task. */
    final Map<String, Mailbox> tasks = new ConcurrentHashMap<>();

    private final ExecutorService background = Executors.newSingleThreadExecutor();

    Agent(AgentClient client, JsonNode info, Slots slots) {
        this.client = client;
        this.slots = slots;
        name = info.path("name").asText().replaceAll("[^\\w.-]", "_");
        id = "%s-%06x".formatted(name, ThreadLocalRandom.current().nextInt(1 << 24));
        URI data = URI.create("tcp://" + info.path("data").asText());
        host = data.getHost();
        dataPort = data.getPort();
    }

    /** Frees what an earlier bridge or registration left, and starts to pass events on to the tasks. */
    void open(long cursor, Duration longPoll) throws AgentException {
        for (JsonNode slot : client.attempt("GET", "slots", null)) {
            if (slots.isOurs(slot, "id")) {
                client.attempt("DELETE", "slots/" + slot.get("id").asText(), null);
            }
        }
        for (JsonNode partition : client.attempt("GET", "partitions", null)) {
            if (slots.isOurs(partition, "slot")) {
                client.attempt("DELETE", "partitions/" + partition.get("id").asText(), null);
            }
        }
        BY_ID.put(id, this);
        new Thread(() -> followEvents(cursor, longPoll), "events of " + id).start();
    }

    /** Runs calls in order, for callers that must not block. */
    void later(Calls calls) {
        try {
            background.execute(() -> {
                try {
                    calls.run();
                } catch (AgentException e) {
                    if (!client.isGivenUp()) {
                        LOG.warn("Agent {} refused a call: {}", id, e.getMessage());
                    }
                }
            });
        } catch (RejectedExecutionException closed) {
            LOG.debug("Agent {} is closed; its next registration cleans up", id);
        }
    }

    /** Hands each task its counters, and removes any whose deployment arrived after its removal. */
    void pollTasks() throws AgentException {
        for (JsonNode status : client.attempt("GET", "tasks", null)) {
            String task = status.get("id").asText();
            Mailbox mailbox = tasks.get(task);
            if (mailbox != null) {
                mailbox.post(new Mailbox.Status(status));
            } else if (slots.isOurs(status, "slot")) {
                later(() -> client.delete("tasks/" + task));
            }
        }
    }

    /** Fails its tasks, and all calls from now on. */
    void giveUp(String reason) {
        client.giveUp(reason);
        failTasks(reason);
    }

    /** Frees its slots, if it still answers. */
    void close(Duration patience) throws InterruptedException {
        slots.want(Map.of());
        later(slots::reconcile);
        background.shutdown();
        background.awaitTermination(patience.toMillis(), TimeUnit.MILLISECONDS);
        giveUp("it has left the cluster");
        BY_ID.remove(id);
    }

    private void followEvents(long first, Duration longPoll) {
        long cursor = first;
        while (!client.isGivenUp()) {
            try {
                JsonNode page = client.call("GET", "events?after=" + cursor + "&wait_ms=" + longPoll.toMillis(), null);
                if (page.path("missed").asBoolean()) {
                    failTasks("the bridge missed some of its events");
                }
                for (JsonNode event : page.path("events")) {
                    Mailbox mailbox = tasks.get(event.path("task").asText());
                    if (mailbox != null) {
                        mailbox.post(new Mailbox.Event(event));
                    }
                }
                cursor = page.path("cursor").asLong();
            } catch (AgentException e) {
                // If this lasts, the supervisor's probe fails too and gives the agent up.
                LOG.debug("No events from agent {}", id, e);
                AgentClient.pause();
            }
        }
    }

    private void failTasks(String reason) {
        tasks.values().forEach(mailbox -> mailbox.fail(reason));
    }

    interface Calls {
        void run() throws AgentException;
    }
}
