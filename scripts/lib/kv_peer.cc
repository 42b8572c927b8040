// The workloads of `skink bench kv`, on LevelDB, or with -DROCKSDB on RocksDB.
//
//   kv_peer DIRECTORY CLIENTS KEYS VALUE-BYTES CACHE-BYTES
//
// Every write is synced, and nothing is compressed. It prints operations a second, as JSON.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <thread>
#include <vector>

#ifdef ROCKSDB
#include <rocksdb/db.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>
namespace peer = rocksdb;
#else
#include <leveldb/cache.h>
#include <leveldb/db.h>
#include <leveldb/filter_policy.h>
namespace peer = leveldb;
#endif

using Rng = std::mt19937_64;

static void require(bool holds, const std::string &otherwise) {
    if (!holds) {
        std::fprintf(stderr, "kv_peer: %s\n", otherwise.c_str());
        std::_Exit(1);
    }
}

static void require(const peer::Status &status) {
    if (!status.ok())
        require(false, status.ToString());
}

static peer::DB *open(const char *directory, size_t cache_bytes) {
    peer::Options options;
    options.create_if_missing = options.error_if_exists = true;
    options.compression = peer::kNoCompression;
    // RocksDB's default. LevelDB's own 4 MiB would stall it far more.
    options.write_buffer_size = 64 << 20;
#ifdef ROCKSDB
    peer::BlockBasedTableOptions table;
    table.block_cache = peer::NewLRUCache(cache_bytes);
    table.filter_policy.reset(peer::NewBloomFilterPolicy(10));
    options.table_factory.reset(peer::NewBlockBasedTableFactory(table));
#else
    options.block_cache = peer::NewLRUCache(cache_bytes);
    options.filter_policy = peer::NewBloomFilterPolicy(10);
#endif
    peer::DB *db;
    require(peer::DB::Open(options, directory, &db));
    return db;
}

int main(int argc, char **argv) {
    require(argc == 6, "usage: kv_peer DIRECTORY CLIENTS KEYS VALUE-BYTES CACHE-BYTES");
    const size_t clients = std::atol(argv[2]), keys = std::atol(argv[3]);
    peer::DB *db = open(argv[1], std::atol(argv[5]));

    Rng first(1);
    std::string value(std::atol(argv[4]), 0);
    std::generate(value.begin(), value.end(), std::ref(first));
    std::vector<size_t> order(keys);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), first);
    std::vector<double> sums(keys);
    for (size_t rank = 0; rank < keys; rank++)
        sums[rank] = (rank ? sums[rank - 1] : 0) + std::pow(rank + 1, -0.99);
    std::vector<size_t> ranked = order;
    std::shuffle(ranked.begin(), ranked.end(), first);
    auto zipf = [&](Rng &rng) {
        double point = std::uniform_real_distribution<>(0, sums.back())(rng);
        return ranked[std::lower_bound(sums.begin(), sums.end(), point) - sums.begin()];
    };

    auto key = [](size_t number) {
        char text[24];
        return std::string(text, std::snprintf(text, sizeof text, "%016zu", number));
    };
    peer::WriteOptions durably;
    durably.sync = true;
    peer::ReadOptions verified;
    verified.verify_checksums = true;
    auto put = [&](size_t number) { require(db->Put(durably, key(number), value)); };
    auto get = [&](size_t number) {
        std::string found;
        require(db->Get(verified, key(number), &found));
        if (found != value)
            require(false, "a value is wrong");
    };
    auto rate = [&](const std::function<void(Rng &, size_t)> &work) {
        std::atomic<size_t> next(0);
        std::vector<std::thread> threads;
        auto started = std::chrono::steady_clock::now();
        for (size_t seed = 0; seed < clients; seed++)
            threads.emplace_back([&, seed] {
                Rng rng(seed);
                for (size_t at; (at = next++) < keys;)
                    work(rng, order[at]);
            });
        for (auto &thread : threads)
            thread.join();
        return keys / std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count();
    };

    double fill = rate([&](Rng &, size_t number) { put(number); });
    double read = rate([&](Rng &rng, size_t) { get(rng() % keys); });
    double ycsb = rate([&](Rng &rng, size_t) { rng() % 2 ? get(zipf(rng)) : put(zipf(rng)); });
    double erase = rate([&](Rng &, size_t number) { require(db->Delete(durably, key(number))); });
    std::printf(R"({"fillrandom": %f, "readrandom": %f, "ycsb_a": %f, "deleterandom": %f})" "\n", fill, read, ycsb, erase);
    std::fflush(stdout);
    // What is left to compact is never counted.
    std::_Exit(0);
}
