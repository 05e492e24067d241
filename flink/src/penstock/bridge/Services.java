package penstock.bridge;

import java.io.File;
import java.net.http.HttpClient;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.Executors;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.ConfigurationUtils;
import org.apache.flink.configuration.HighAvailabilityOptions;
import org.apache.flink.configuration.JobManagerOptions;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.core.fs.FileSystem;
import org.apache.flink.core.plugin.PluginUtils;
import org.apache.flink.runtime.blob.BlobCacheService;
import org.apache.flink.runtime.blob.BlobUtils;
import org.apache.flink.runtime.clusterframework.types.ResourceID;
import org.apache.flink.runtime.highavailability.HighAvailabilityServices;
import org.apache.flink.runtime.highavailability.HighAvailabilityServicesUtils;
import org.apache.flink.runtime.jobmanager.HighAvailabilityMode;
import org.apache.flink.runtime.metrics.MetricRegistryConfiguration;
import org.apache.flink.runtime.metrics.MetricRegistryImpl;
import org.apache.flink.runtime.rpc.AddressResolution;
import org.apache.flink.runtime.rpc.FatalErrorHandler;
import org.apache.flink.runtime.rpc.RpcService;
import org.apache.flink.runtime.rpc.RpcSystem;
import org.apache.flink.util.FileUtils;
import org.apache.flink.util.Reference;

/** What all agents of a bridge share: one RPC port, blob cache, metric registry and HTTP client. */
final class Services {
    final Options options;
    final Configuration config;
    final HttpClient http;
    /** The same for every bridge of one cluster, so that each can clear what another left on an agent. */
    final String slotPrefix;
    final File directory;
    final RpcService rpc;
    final HighAvailabilityServices leaders;
    final BlobCacheService blobs;
    final MetricRegistryImpl metrics;
    private final RpcSystem system;

    Services(Options options, Configuration config, FatalErrorHandler fatal) throws Exception {
        this.options = options;
        this.config = config;
        http = AgentClient.transport(options.caFile());
        String jobManager = config.get(JobManagerOptions.ADDRESS, "localhost");
        String cluster = HighAvailabilityMode.isHighAvailabilityModeActivated(config)
                ? config.get(HighAvailabilityOptions.HA_CLUSTER_ID)
                : jobManager + ":" + config.get(JobManagerOptions.PORT);
        slotPrefix = "flink-%08x-".formatted(cluster.hashCode());

        FileSystem.initialize(config, PluginUtils.createPluginManagerFromRootFolder(config));
        Path temporary = Files.createDirectories(Path.of(ConfigurationUtils.parseTempDirectories(config)[0]));
        directory = Files.createTempDirectory(temporary, "penstock-bridge-").toFile();
        system = RpcSystem.load(config);
        String host = config.get(TaskManagerOptions.HOST, jobManager);
        rpc = system.remoteServiceBuilder(config, host, config.get(TaskManagerOptions.RPC_PORT))
                .withBindAddress(config.get(TaskManagerOptions.BIND_HOST, host)).createAndStart();
        leaders = HighAvailabilityServicesUtils.createHighAvailabilityServices(
                config, Executors.newCachedThreadPool(), AddressResolution.NO_ADDRESS_RESOLUTION, system, fatal);
        blobs = BlobUtils.createBlobCacheService(
                config, Reference.owned(new File(directory, "blobs")), leaders.createBlobStore(), null);
        metrics = new MetricRegistryImpl(
                MetricRegistryConfiguration.fromConfiguration(config, system.getMaximumMessageSizeInBytes(config)));
        metrics.startQueryService(rpc, ResourceID.generate());
    }

    /** Removes its temporary files. The rest ends with the process. */
    void close() {
        FileUtils.deleteDirectoryQuietly(directory);
        system.close();
    }
}
