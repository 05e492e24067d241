package penstock.bridge;

import java.math.BigDecimal;
import java.math.RoundingMode;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeSet;
import org.apache.flink.api.common.resources.CPUResource;
import org.apache.flink.api.common.resources.ExternalResource;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.runtime.clusterframework.types.ResourceProfile;
import org.apache.flink.runtime.taskexecutor.TaskExecutorResourceSpec;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import penstock.internal.Conventions;

/**
 * An agent's resources in Flink's terms, and back.
 *
 * <p>Every Java slot sharing group asks for heap, so an agent offers next to none, and its real heap goes by the name
 * of an external resource. All else maps one to one.
 */
final class Profiles {
    /** The names of sizes in a job file or the agents file, and in the agent's API. */
    static final Map<String, String> SIZES =
            Map.of("heap", "task_heap", "off-heap", "task_off_heap", "managed", "managed", "network", "network");

    /** Each native slot takes one byte of heap, as Flink allows no less, and one of the marker. */
    private static final int SLOTS_MAX = 65_536;

    private Profiles() {}

    /** What Flink is offered of an agent's total. */
    static TaskExecutorResourceSpec offer(JsonNode total, AgentEntry entry) throws UsageException {
        Map<String, BigDecimal> amounts = new HashMap<>();
        total.path("external").properties().forEach(each -> amounts.put(each.getKey(), each.getValue().decimalValue()));
        amounts.put("cpu", total.path("cpu_cores").decimalValue());
        SIZES.forEach((name, field) -> amounts.put(name, total.path(field).decimalValue()));
        for (var fixed : entry.amounts().entrySet()) {
            BigDecimal most = amounts.get(fixed.getKey());
            if (most == null) {
                throw new UsageException("it has no " + fixed.getKey() + ", only " + new TreeSet<>(amounts.keySet()));
            }
            if (fixed.getValue().compareTo(most) > 0) {
                throw new UsageException("it has only " + most + " of " + fixed.getKey() + "; offer no more than that");
            }
        }
        // Bytes and devices are whole.
        amounts.replaceAll((name, all) -> entry.amounts().getOrDefault(
                name, all.multiply(entry.share()).setScale(name.equals("cpu") ? 8 : 0, RoundingMode.DOWN)));

        var cpu = new CPUResource(amounts.remove("cpu").doubleValue());
        var offHeap = new MemorySize(amounts.remove("off-heap").longValue());
        var network = new MemorySize(amounts.remove("network").longValue());
        var managed = new MemorySize(amounts.remove("managed").longValue());
        amounts.put(Conventions.HEAP_RESOURCE, amounts.remove("heap"));
        amounts.put(Conventions.MARKER_RESOURCE, BigDecimal.valueOf(SLOTS_MAX));
        List<ExternalResource> external = new ArrayList<>();
        amounts.forEach((name, amount) -> external.add(new ExternalResource(name, amount.doubleValue())));
        return new TaskExecutorResourceSpec(cpu, new MemorySize(SLOTS_MAX), offHeap, network, managed, external);
    }

    /** The profile to ask of the agent for one of Flink's slots. */
    static ObjectNode request(ResourceProfile slot) {
        ObjectNode profile = AgentClient.object()
                .put("cpu_cores", slot.getCpuCores().getValue().doubleValue())
                .put("task_off_heap", slot.getTaskOffHeapMemory().getBytes())
                .put("managed", slot.getManagedMemory().getBytes())
                .put("network", slot.getNetworkMemory().getBytes());
        ObjectNode external = profile.putObject("external");
        slot.getExtendedResources().forEach((name, resource) -> {
            if (name.equals(Conventions.HEAP_RESOURCE)) {
                profile.put("task_heap", resource.getValue().longValue());
            } else if (!name.equals(Conventions.MARKER_RESOURCE)) {
                external.put(name, resource.getValue().doubleValue());
            }
        });
        return profile;
    }
}
