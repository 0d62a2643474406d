"""What the benchmarks share.

processes  pinned processes, and the CPU time and memory of their trees
servers    an origin, and tlsfarm or a peer in front of it
loads      wrk, h2load and tls-load, each of which fails on any bad reply
quic_loads the same for HTTP/3, with gtlsclient
report     interleaved rounds, medians and Markdown tables
"""
