#include "proxy/cache/playback.h"

static bool begin_segment(playback *player) {
    const segment *next = player->rest.items;
    player->text = next->text;
    player->source = NULL;
    if (next->part.size == 0)
        return true;
    if (!store_reader_open(&player->reader, player->object, player->body.reader->loop,
                           next->part.offset, next->part.size))
        return false;
    if (player->spare)
        store_reader_allow_loss(&player->reader);
    player->source = &player->reader.body;
    player->source->reader = player->body.reader;
    return true;
}

static pull_status peek_part(playback *player, span *bytes) {
    if (!player->source)
        return PULL_END;
    pull_status status = body_peek(player->source, bytes);
    if (status == PULL_FAILED && player->source == &player->reader.body && player->reader.lost &&
        player->spare) {
        store_reader_close(&player->reader);
        player->source = rescue_start(player->spare, player->rest.items->part);
        player->source->reader = player->body.reader;
        status = body_peek(player->source, bytes);
    }
    if (status == PULL_READY)
        player->peeked = *bytes;
    return status;
}

static pull_status peek(body *self, span *bytes) {
    playback *player = CONTAINER_OF(self, playback, body);
    while (player->rest.count > 0 && !player->has_failed) {
        if (player->text.size > 0) {
            *bytes = player->text;
            return PULL_READY;
        }
        pull_status status = peek_part(player, bytes);
        if (status != PULL_END)
            return status;
        store_reader_close(&player->reader);
        player->rest = (segments){player->rest.items + 1, player->rest.count - 1};
        player->has_failed = player->rest.count > 0 && !begin_segment(player);
    }
    return player->has_failed ? PULL_FAILED : PULL_END;
}

static void consume(body *self, size_t size) {
    playback *player = CONTAINER_OF(self, playback, body);
    if (player->text.size > 0) {
        player->text = span_after(player->text, size);
        return;
    }
    if (player->spare && player->source == &player->reader.body)
        rescue_note_sent(player->spare, span_first(player->peeked, size));
    body_consume(player->source, size);
}

bool playback_open(playback *player, store_object *object, segments plan, rescue *spare,
                   loop_task *waker) {
    static const body_methods methods = {peek, consume};
    player->body = (body){.methods = &methods, .reader = waker};
    player->object = object;
    player->rest = plan;
    player->spare = spare;
    player->source = NULL;
    return plan.count == 0 || begin_segment(player);
}

pull_status playback_probe(playback *player) {
    span bytes;
    pull_status status = player->source ? body_peek(player->source, &bytes) : PULL_READY;
    return status == PULL_END ? PULL_READY : status;
}

void playback_close(playback *player) {
    store_reader_close(&player->reader);
    if (player->spare)
        rescue_close(player->spare);
    player->spare = NULL;
}
