/* Sets up the QUIC service as the settings ask. Belongs to the main thread. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/quic/service.h"
#include "proxy/settings.h"

quic_service *http3_service_create(const settings *first, dcache *farm);

/* Reserves the UDP port of each listener that has `http3`. On failure reserves none. */
MUST_USE bool http3_ports_reserve(quic_service *quic, const settings *wanted, fault *why);
