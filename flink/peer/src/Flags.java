package peer;

import java.util.Iterator;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import org.apache.flink.configuration.Configuration;

/** The command line: {@code --name value}, {@code --name=value}, switches and {@code -Dkey=value}. */
final class Flags {
    static final class UsageException extends RuntimeException {
        private static final long serialVersionUID = 1;

        UsageException(String message) {
            super(message);
        }
    }

    private static final List<String> SWITCHES = List.of("blocking", "debloat", "no-recovery-event");

    final Configuration flinkConfig = new Configuration();
    private final Map<String, String> unread = new LinkedHashMap<>();

    Flags(List<String> args) {
        for (Iterator<String> rest = args.iterator(); rest.hasNext(); ) {
            String arg = rest.next();
            String[] pair = arg.substring(Math.min(2, arg.length())).split("=", 2);
            if (arg.startsWith("-D") && pair.length == 2) {
                flinkConfig.setString(pair[0], pair[1]);
            } else if (!arg.startsWith("--")) {
                throw new UsageException("unexpected argument " + arg);
            } else if (SWITCHES.contains(pair[0])) {
                require(pair.length == 1, "--" + pair[0] + " takes no value");
                unread.put(pair[0], "");
            } else {
                require(pair.length == 2 || rest.hasNext(), arg + " needs a value");
                unread.put(pair[0], pair.length == 2 ? pair[1] : rest.next());
            }
        }
    }

    boolean isSet(String name) {
        return unread.remove(name) != null;
    }

    String text(String name, String fallback) {
        String value = unread.remove(name);
        return value == null ? fallback : value;
    }

    long number(String name, long fallback, long min) {
        return parse(name, text(name, Long.toString(fallback)), min, Long.MAX_VALUE);
    }

    int integer(String name, int fallback, int min) {
        return (int) parse(name, text(name, Integer.toString(fallback)), min, Integer.MAX_VALUE);
    }

    <E extends Enum<E>> E choice(String name, E fallback) {
        String value = text(name, fallback.name());
        try {
            return Enum.valueOf(
                    fallback.getDeclaringClass(), value.toUpperCase(Locale.ROOT).replace('-', '_'));
        } catch (IllegalArgumentException e) {
            throw new UsageException("--" + name + " cannot be " + value);
        }
    }

    void rejectUnknown() {
        require(unread.isEmpty(), "unknown flags for this mode: " + unread.keySet());
    }

    static long parse(String name, String value, long min, long max) {
        try {
            long number = Long.parseLong(value);
            require(min <= number && number <= max, "--" + name + ": " + value + " is out of range");
            return number;
        } catch (NumberFormatException e) {
            throw new UsageException("--" + name + ": " + value + " is not a whole number");
        }
    }

    static void require(boolean condition, String message) {
        if (!condition) {
            throw new UsageException(message);
        }
    }
}
