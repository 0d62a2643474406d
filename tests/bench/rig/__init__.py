"""What the benchmarks share.

processes  pinned processes, and the CPU time and memory of their trees
servers    an origin, and tlsfarm or a peer in front of it
loads      wrk, h2load and tls-load, each of which fails on any bad reply
misses     a load in which every request is a cacheable miss
quic_loads the same for HTTP/3, with gtlsclient
report     interleaved rounds, medians, stolen time and Markdown tables
"""
