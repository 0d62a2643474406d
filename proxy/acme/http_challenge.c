#include "proxy/acme/http_challenge.h"

#include "proxy/message/local_reply.h"
#include "proxy/tls/challenge.h"

static step_result answer_challenge(step_call *call) {
    const span prefix = SPAN("/.well-known/acme-challenge/");
    request *req = call->req;
    if (!span_starts_with(req->head.target, prefix) || !req->requester || !call->context ||
        !http_method_is_safe(req->head.method))
        return STEP_PASS;
    challenge_key key =
        challenge_key_make(CHALLENGE_HTTP, span_after(req->head.target, prefix.size));
    buffer found = {0};
    if (!dcache_get(call->context, challenge_key_span(&key), &found))
        return STEP_PASS;
    span content = arena_copy(&req->arena, buffer_span(&found));
    buffer_free(&found);
    http_head head = {.status = 200};
    http_fields_add(&head.fields, &req->arena, HTTP_CONTENT_TYPE, SPAN("application/octet-stream"));
    http_fields_add(&head.fields, &req->arena, HTTP_CACHE_CONTROL, SPAN("no-store"));
    return step_reply(call, local_reply(req, &head, content));
}

const step http_challenge_step = {.name = "http_challenge", .run = answer_challenge};
