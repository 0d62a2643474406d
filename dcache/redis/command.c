#include "dcache/redis/command.h"

#include "base/core/memory.h"

redis_command *redis_command_create(const redis_request *request) {
    const char *words[REDIS_WORDS_MAX];
    size_t sizes[REDIS_WORDS_MAX];
    int count = 0;
    for (; count < REDIS_WORDS_MAX && request->words[count].data; count++) {
        words[count] = request->words[count].data;
        sizes[count] = request->words[count].size;
    }
    char *text = NULL;
    size_t size = (size_t)redisFormatCommandArgv(&text, count, words, sizes);
    memory_checked(text);

    redis_command *command = memory_alloc(sizeof *command + request->note.size);
    *command = (redis_command){.done = request->done,
                               .owner = request->owner,
                               .text = {text, size},
                               .always_writes = request->always_writes,
                               .is_retry = request->is_retry,
                               .awaits_replicas = request->awaits_replicas};
    if (request->note.size > 0)
        memcpy(command->note, request->note.data, request->note.size);
    return command;
}

void redis_command_finish(redis_command *command, redis_outcome outcome) {
    outcome.note = command->note;
    if (command->done)
        command->done(command->owner, &outcome);
    redisFreeCommand((char *)command->text.data);
    free(command);
}

span redis_reply_text(const redisReply *reply) {
    bool is_text =
        reply && (reply->type == REDIS_REPLY_STRING || reply->type == REDIS_REPLY_STATUS);
    return is_text ? span_make(reply->str, reply->len) : SPAN("");
}

span redis_reply_error(const redisReply *reply) {
    if (!reply || reply->type != REDIS_REPLY_ERROR)
        return SPAN("");
    const char *quote = memmem(reply->str, reply->len, ", with args", strlen(", with args"));
    return span_make(reply->str, quote ? (size_t)(quote - reply->str) : reply->len);
}

bool redis_reply_error_has(const redisReply *reply, const char *words) {
    span error = redis_reply_error(reply);
    return memmem(error.data, error.size, words, strlen(words)) != NULL;
}

size_t redis_reply_count(const redisReply *reply) {
    return reply && reply->type == REDIS_REPLY_ARRAY ? reply->elements : 0;
}

const redisReply *redis_reply_item(const redisReply *reply, size_t index) {
    return index < redis_reply_count(reply) ? reply->element[index] : NULL;
}

span redis_reply_field(const redisReply *reply, const char *key) {
    for (size_t i = 0; i < redis_reply_count(reply); i += 2)
        if (span_equal(redis_reply_text(redis_reply_item(reply, i)), span_of(key)))
            return redis_reply_text(redis_reply_item(reply, i + 1));
    return SPAN("");
}

bool redis_reply_number(const redisReply *reply, uint64_t *number) {
    bool is_number = reply && reply->type == REDIS_REPLY_INTEGER && reply->integer >= 0;
    *number = is_number ? (uint64_t)reply->integer : 0;
    return is_number;
}
