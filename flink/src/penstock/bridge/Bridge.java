package penstock.bridge;

import java.net.URI;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.GlobalConfiguration;
import org.apache.flink.runtime.util.EnvironmentInformation;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;
import penstock.internal.Conventions;

/**
 * Makes Penstock agents the TaskManagers of a stock Flink JobManager.
 *
 * <p>Each listed agent has a {@link Supervisor}, which runs an {@link AgentExecutor} while the agent answers. Each task
 * has a {@link NativeTask} as its stand-in. Only control passes through here; records flow between the workers.
 */
public final class Bridge {
    private static final Logger LOG = LoggerFactory.getLogger(Bridge.class);
    /** The bridge builds on Flink's internal classes, which change between minor versions. */
    private static final String FLINK_VERSION = "2.3";
    private static final long REREAD_MILLIS = 500;

    private final Services services;
    private final Map<URI, Supervisor> supervisors = new HashMap<>();
    private boolean closed;

    private Bridge(Services services) {
        this.services = services;
    }

    public static void main(String[] arguments) {
        if (List.of(arguments).contains("--help") || List.of(arguments).contains("-h")) {
            System.out.print(Options.USAGE);
            return;
        }
        try {
            run(Options.parse(arguments));
        } catch (UsageException e) {
            System.err.println("error: " + e.getMessage());
            System.exit(2);
        } catch (Exception e) {
            die(e);
        }
    }

    private static void run(Options options) throws Exception {
        String version = EnvironmentInformation.getVersion();
        if (!version.startsWith(FLINK_VERSION + ".")) {
            throw new UsageException("this bridge is made for Flink " + FLINK_VERSION + ", not " + version);
        }
        Configuration config = configuration(options);
        Map<URI, AgentEntry> listed = listed(options);
        if (options.tokenFile() != null) {
            AgentClient.readToken(options.tokenFile());
        }
        Bridge bridge = new Bridge(new Services(options, config, Bridge::die));
        Runtime.getRuntime().addShutdownHook(new Thread(bridge::close, "close the bridge"));
        LOG.info("Listening for the JobManager on {}:{}", bridge.services.rpc.getAddress(),
                bridge.services.rpc.getPort());
        bridge.follow(options, listed);
    }

    private static void die(Throwable cause) {
        LOG.error("The bridge cannot go on", cause);
        Runtime.getRuntime().halt(1);
    }

    private static Configuration configuration(Options options) throws UsageException {
        if (!Files.isRegularFile(options.configDir().resolve("config.yaml"))) {
            throw new UsageException(
                    "no config.yaml in " + options.configDir() + "; --config names Flink's conf directory");
        }
        try {
            Configuration config = GlobalConfiguration.loadConfiguration(options.configDir().toString());
            options.overrides().forEach(config::setString);
            Conventions.checkScheduler(config);
            return config;
        } catch (RuntimeException e) {
            throw new UsageException(options.configDir() + ": " + e.getMessage());
        }
    }

    private static Map<URI, AgentEntry> listed(Options options) throws UsageException {
        List<AgentEntry> entries = new ArrayList<>(options.agents());
        if (options.agentsFile() != null) {
            entries.addAll(AgentEntry.read(options.agentsFile()));
        }
        Map<URI, AgentEntry> byUrl = new LinkedHashMap<>();
        for (AgentEntry entry : entries) {
            if (byUrl.put(entry.url(), entry) != null) {
                throw new UsageException(entry.url() + " is listed twice");
            }
        }
        return byUrl;
    }

    private void follow(Options options, Map<URI, AgentEntry> first) throws InterruptedException {
        Map<URI, AgentEntry> accepted = first;
        Map<URI, AgentEntry> previous = first;
        String complaint = "";
        while (true) {
            serve(accepted);
            Thread.sleep(REREAD_MILLIS);
            try {
                // A file that is being rewritten looks empty or cut short, so it must read the same twice.
                Map<URI, AgentEntry> current = listed(options);
                accepted = current.equals(previous) ? current : accepted;
                previous = current;
                complaint = "";
            } catch (UsageException e) {
                if (!e.getMessage().equals(complaint)) {
                    LOG.error("Keeping the agents as they are: {}", e.getMessage());
                }
                complaint = e.getMessage();
            }
        }
    }

    /** An agent whose line has changed leaves, and comes back at a later call. */
    private synchronized void serve(Map<URI, AgentEntry> listed) {
        supervisors.values().removeIf(Supervisor::hasEnded);
        supervisors.forEach((url, supervisor) -> {
            if (!supervisor.entry.equals(listed.get(url))) {
                supervisor.stop();
            }
        });
        listed.forEach((url, entry) -> {
            if (!closed && !supervisors.containsKey(url)) {
                supervisors.put(url, new Supervisor(services, entry));
                supervisors.get(url).start();
            }
        });
    }

    private synchronized void close() {
        closed = true;
        supervisors.values().forEach(Supervisor::stop);
        try {
            for (Supervisor supervisor : supervisors.values()) {
                supervisor.join();
            }
        } catch (InterruptedException e) {
            Thread.currentThread().interrupt();
        }
        services.close();
    }
}
