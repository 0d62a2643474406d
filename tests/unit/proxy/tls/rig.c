#include "tests/unit/proxy/tls/rig.h"

#include "base/core/memory.h"
#include "tests/unit/unit.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>

const char *rig_make_certificate(const char *names) {
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *made = X509_new();
    X509_set_version(made, X509_VERSION_3);
    X509_NAME_add_entry_by_txt(X509_get_subject_name(made), "O", MBSTRING_ASC,
                               (const uint8_t *)names, -1, -1, 0);
    X509_set_issuer_name(made, X509_get_subject_name(made));
    X509_gmtime_adj(X509_getm_notBefore(made), -3600);
    X509_gmtime_adj(X509_getm_notAfter(made), 3600);
    X509_set_pubkey(made, key);
    X509_EXTENSION *alternatives = X509V3_EXT_conf_nid(NULL, NULL, NID_subject_alt_name, names);
    REQUIRE(X509_add_ext(made, alternatives, -1) && X509_sign(made, key, EVP_sha256()));

    const char *path = unit_scratch_path("site.pem");
    FILE *file = fopen(path, "w");
    REQUIRE(file && PEM_write_X509(file, made) &&
            PEM_write_PrivateKey(file, key, NULL, NULL, 0, NULL, NULL) && fclose(file) == 0);
    X509_EXTENSION_free(alternatives);
    X509_free(made);
    EVP_PKEY_free(key);
    return path;
}

static const option rows[] = {
    {"tls", OPTION_SECTION, offsetof(rig, protocol), .table = &tls_option_table},
    {"sessions", OPTION_SECTION, offsetof(rig, sessions), .table = &tls_session_option_table},
    {"sites", OPTION_SECTION, offsetof(rig, site_options), .table = &tls_site_option_table,
     .list = true},
};

static void do_nothing(loop_task *self) {
    (void)self;
}

static void start_sessions(rig *node) {
    farm_options farm;
    fault why;
    farm_options_load(node->file, &farm);
    node->loop = loop_create();
    task_init(&node->idle, node->loop, do_nothing);
    node->farm = dcache_open(&farm, "rig", FARM_PROXY, &why);
    REQUIRE(node->farm);
    dcache_start(node->farm);
    node->records = dcache_client_open(node->farm, node->loop);
    node->service = tls_service_create(node->loop, node->farm, &node->sessions);
    node->worker = tls_worker_create(node->service, node->records);
}

rig *rig_open(const char *format, ...) {
    buffer text = {0};
    buffer_append(&text, SPAN("proxy: {"));
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    buffer_append(&text, SPAN("}"));

    rig *node = NEW(rig);
    config *file = config_from_text("rig.yaml", buffer_span(&text));
    config_load(file, "proxy", &(option_table){OPTION_ROWS(rig, rows)}, node);
    node->file = file;
    buffer_free(&text);

    tls_site_plan plans[8];
    REQUIRE(node->site_options.count <= COUNT_OF(plans));
    for (size_t i = 0; i < node->site_options.count; i++)
        plans[i] = (tls_site_plan){&node->site_options.items[i], TLS_ALPN_HTTP2};
    if (config_ok(file))
        node->sites = tls_sites_build(file, &node->protocol, &node->sessions, plans,
                                      node->site_options.count, NULL);
    return node;
}

void rig_close(rig *node) {
    if (node->loop) {
        task_cancel(&node->idle);
        tls_worker_free(node->worker);
        tls_service_free(node->service);
        dcache_client_close(node->records);
        dcache_close(node->farm);
        loop_destroy(node->loop);
    }
    tls_sites_free(node->sites);
    config_close(node->file);
    free(node);
}

void rig_pair_open(rig_pair *pair, rig *node, tls_client *client, const char *host) {
    REQUIRE(node->sites);
    if (!node->loop)
        start_sessions(node);
    int fds[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds) == 0);
    REQUIRE(buffered_socket_open(&pair->client.sock, fds[0], &node->idle));
    REQUIRE(buffered_socket_open(&pair->server.sock, fds[1], &node->idle));
    pair->client.tls = tls_connection_connect(client, &pair->client.sock, host, 443);
    pair->server.tls = tls_connection_accept(node->worker, node->sites, NULL, &pair->server.sock);
}

tls_connection *rig_turn(rig_end *end) {
    end->sock.watch.readable = end->sock.watch.writable = true;
    return end->tls;
}

static io_status step(rig_end *end) {
    io_status status = tls_connection_handshake(rig_turn(end));
    return status == IO_OK ? tls_connection_flush(end->tls) : status;
}

bool rig_pair_shake(rig_pair *pair) {
    for (int round = 0; round < 5; round++) {
        io_status client = step(&pair->client), server = step(&pair->server);
        if (client == IO_OK && server == IO_OK)
            return tls_connection_read(rig_turn(&pair->client), &(buffer){0}, 1) == IO_WAIT;
    }
    return false;
}

void rig_pair_close(rig_pair *pair) {
    tls_connection_free(pair->client.tls);
    tls_connection_free(pair->server.tls);
    buffered_socket_close(&pair->client.sock);
    buffered_socket_close(&pair->server.sock);
}
