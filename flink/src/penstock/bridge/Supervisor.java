package penstock.bridge;

import java.io.File;
import java.net.InetAddress;
import java.net.UnknownHostException;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import org.apache.flink.runtime.taskexecutor.TaskExecutorResourceSpec;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.util.FileUtils;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Keeps one listed agent registered with Flink whenever it answers. */
final class Supervisor {
    private static final Logger LOG = LoggerFactory.getLogger(Supervisor.class);
    private static final long PROBE_MILLIS_MAX = 1000;
    private static final long CLOSE_SECONDS = 30;
    /** The runs that are registered, since two addresses may lead to one agent. */
    private static final Set<String> RUNS = ConcurrentHashMap.newKeySet();

    final AgentEntry entry;
    private final Services services;
    private final Duration timeout;
    private final CountDownLatch stopped = new CountDownLatch(1);
    private final Thread thread;
    private String lastComplaint = "";

    Supervisor(Services services, AgentEntry entry) {
        this.services = services;
        this.entry = entry;
        timeout = services.options.timeout();
        thread = new Thread(this::supervise, "supervise " + entry.url());
    }

    void start() {
        thread.start();
    }

    /** Takes the agent out of the cluster, without waiting for that. */
    void stop() {
        stopped.countDown();
    }

    boolean hasEnded() {
        return !thread.isAlive();
    }

    void join() throws InterruptedException {
        thread.join();
    }

    private void supervise() {
        try {
            do {
                try {
                    attach();
                } catch (AgentException e) {
                    complain(e.getMessage() + (e.is("unauthorized") ? " (see --token-file)" : ""), null);
                } catch (UsageException e) {
                    complain(e.getMessage(), null);
                } catch (Exception e) {
                    complain(e.toString(), e);
                }
            } while (rest());
        } catch (InterruptedException e) {
            Thread.currentThread().interrupt();
        }
    }

    /** Waits until the next probe is due. False once stopped. */
    private boolean rest() throws InterruptedException {
        return !stopped.await(Math.min(PROBE_MILLIS_MAX, timeout.toMillis() / 5), TimeUnit.MILLISECONDS);
    }

    private void complain(String message, Exception unexpected) {
        if (!message.equals(lastComplaint)) {
            LOG.warn("Cannot serve {}, and will keep trying: {}", entry.url(), message, unexpected);
        }
        lastComplaint = message;
    }

    private void attach() throws Exception {
        Path tokenFile = entry.tokenFile() == null ? services.options.tokenFile() : entry.tokenFile();
        AgentClient client = new AgentClient(services.http, entry.url(), tokenFile, timeout);
        JsonNode info = client.attempt("GET", "info", null);
        String run = info.path("run").asText();
        if (info.path("draining").asBoolean()) {
            throw new UsageException("it is shutting down");
        }
        TaskExecutorResourceSpec offer = Profiles.offer(client.attempt("GET", "resources", null).path("total"), entry);
        Agent agent = new Agent(client, info, new Slots(client, services.slotPrefix, timeout));
        checkDataAddress(agent);
        if (!RUNS.add(run)) {
            throw new UsageException("this bridge serves that agent already, under another address");
        }
        File directory = new File(services.directory, agent.id);
        ExecutorService io = Executors.newCachedThreadPool();
        try {
            agent.open(info.path("event_cursor").asLong(), timeout.dividedBy(2));
            CompletableFuture<Throwable> fatal = new CompletableFuture<>();
            AgentExecutor executor = AgentExecutor.create(services, agent, offer, directory, io, fatal::complete);
            executor.start();
            LOG.info("Serving {} as {}", entry.url(), agent.id);
            lastComplaint = "";
            try {
                watch(agent, run, executor, fatal);
            } finally {
                executor.closeAsync().get(CLOSE_SECONDS, TimeUnit.SECONDS);
            }
        } finally {
            agent.close(timeout);
            io.shutdown();
            FileUtils.deleteDirectoryQuietly(directory);
            RUNS.remove(run);
        }
    }

    private void checkDataAddress(Agent agent) throws UsageException {
        try {
            InetAddress data = InetAddress.getByName(agent.host);
            boolean remote = !InetAddress.getByName(entry.url().getHost()).isLoopbackAddress();
            if (agent.host != null && !data.isAnyLocalAddress() && !(remote && data.isLoopbackAddress())) {
                return;
            }
        } catch (UnknownHostException e) {
            // Reported below, with the keys to change.
        }
        throw new UsageException("other hosts cannot reach its data port at " + agent.host
                + "; set taskmanager.host and taskmanager.bind-host on that agent");
    }

    /** The executor answers Flink's heartbeats by itself, so it must be closed once its agent is gone. */
    private void watch(Agent agent, String run, AgentExecutor executor, CompletableFuture<Throwable> fatal)
            throws InterruptedException {
        long heard = System.nanoTime();
        while (rest()) {
            if (fatal.isDone()) {
                LOG.warn("Registering {} anew", agent.id, fatal.join());
                return;
            }
            try {
                agent.client.reloadToken();
                if (!agent.client.attempt("GET", "info", null).path("run").asText().equals(run)) {
                    lose(agent, "it was restarted");
                    return;
                }
                agent.slots.renew();
                heard = System.nanoTime();
                executor.publishSlotsSoon();
                if (!agent.tasks.isEmpty()) {
                    agent.pollTasks();
                }
            } catch (AgentException | UsageException e) {
                if (System.nanoTime() - heard >= timeout.toNanos()) {
                    lose(agent, "it was lost after " + timeout.toSeconds() + " s without contact: " + e.getMessage());
                    return;
                }
            }
        }
        LOG.info("Taking {} out of the cluster", agent.id);
    }

    private static void lose(Agent agent, String reason) {
        LOG.warn("Giving up {}: {}", agent.id, reason);
        agent.giveUp(reason);
        // Lets the tasks report this reason, before the executor's end gives them a vaguer one.
        AgentClient.pause();
    }
}
