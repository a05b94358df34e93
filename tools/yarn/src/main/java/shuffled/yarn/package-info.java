/**
 * YARN auxiliary services that put the shuffled daemon in place of the stock shuffle handlers.
 *
 * <p>No shuffle data passes through this package. Each service describes a {@code Port}; the one
 * {@code Node} that the services of a NodeManager share turns those into a daemon's command line,
 * keeps that daemon running, and tells it about applications. Java 8 has no Unix sockets, so the
 * daemon is reached by running {@code shufflectl}.
 */
package shuffled.yarn;
