package penstock.bridge;

import java.nio.file.Path;
import java.util.Random;

/** Feeds mutated and truncated lines to the parser of the agents file. Any exception but a refusal ends it. */
public final class AgentsFileMutations {
    private static final String LINE = "https://[::1]:8090/ token-file=a.token share=0.5 cpu=1.5 heap=64m gpu=1";

    private AgentsFileMutations() {}

    public static void main(String[] arguments) {
        Random random = new Random(1);
        int accepted = 0;
        int refused = 0;
        for (int round = 0; round < 20_000; round++) {
            StringBuilder line = new StringBuilder(LINE.substring(0, 1 + random.nextInt(LINE.length())));
            for (int edits = random.nextInt(3); edits > 0; edits--) {
                line.insert(random.nextInt(line.length()), (char) random.nextInt(160));
            }
            try {
                AgentEntry.parse(line.toString(), Path.of(""));
                accepted++;
            } catch (UsageException e) {
                refused++;
            }
        }
        System.out.println(accepted + " " + refused);
    }
}
