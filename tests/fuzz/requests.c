#include "tests/fuzz/requests.h"

bool fuzz_request_head(memory_arena *arena, span lines, http_head *head) {
    span target = span_cut(&lines, '\n'), method = span_cut(&target, ' ');
    *head = (http_head){.method = method,
                        .target = target,
                        .content_length = HTTP_LENGTH_UNKNOWN,
                        .fields = fuzz_fields(arena, lines)};
    http_fields_remove(&head->fields, HTTP_CONTENT_LENGTH);
    http_fields_remove(&head->fields, HTTP_TRANSFER_ENCODING);
    if (!http_fields_find(&head->fields, HTTP_HOST))
        http_fields_add(&head->fields, arena, HTTP_HOST, SPAN("a.test"));
    return http_is_token(method) && target.size > 0 && http_is_target(target);
}

static bool is_trusted_proxy(requester *peer, const generation *held, const address *source) {
    (void)peer, (void)held;
    return strcmp(address_format_host(source).text, FUZZ_TRUSTED_PROXY) == 0;
}

static bool is_revoked(requester *peer) {
    (void)peer;
    return false;
}

static bool may_use_site(requester *peer, const generation *held, size_t index) {
    (void)peer, (void)held, (void)index;
    return true;
}

void fuzz_set_client(request *req, const address *listener, span peer) {
    static const requester_methods methods = {is_trusted_proxy, is_revoked, may_use_site, NULL};
    static requester everyone = {&methods};
    client_identity client = {.local = *listener, .listener = *listener, .peer_text = peer};
    ASSERT(address_from_host(&client.peer, peer, 1234));
    request_set_client(req, &client);
    req->requester = &everyone;
}
