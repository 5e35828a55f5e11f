// From the tasks of a step to launches on a GPU. It runs on the host.
//
// Each task is cut into pieces, one for a thread block, in the way that suits its shape. The pieces of a stage that
// can do with one shape of block share a launch. A batch that leaves the card idle waits for the launches rather than
// for the threads, so there one block does several small stages in turn.
#pragma once
#include "pieces.h"

constexpr Index DEEPEST_TILE = 2048;  // a deeper one would hold up its launch
constexpr Index DEPTH_PER_ELEMENT_FOR_SUMS = 8, SHORTEST_SHARED_SUM = 128;
constexpr Index EMPTIEST_PANELS = 4;  // if under a quarter of their sums are wanted, single elements are cheaper
constexpr Index ELEMENTS_PER_THREAD_OF_A_VECTOR = 8, ELEMENTS_PER_THREAD_OF_A_MATRIX = 10;
constexpr Index MOST_PACKS_IN_TURN = 256, MOST_TASKS_IN_TURN = 4, MOST_MULTIPLICATIONS_IN_TURN = 500;  // of one thread

// A block has `threads` for each of its `members`.
struct Team {
    Index entry, members, threads;

    // A block holds its threads to the end, so a small eigenproblem must not get those of a large one.
    bool can_join(const Team& other) const {
        return entry == other.entry && (entry != EIGH_ENTRY || threads == other.threads);
    }
};

struct Cut {
    Team team;
    Index mapping, pieces, shared_elements;
};

// The pieces from `first` on, `width` of them, for each pack.
struct Launch {
    Team team;
    Index first, width, shared_bytes;

    void make_room(const Cut& cut) {
        team.threads = larger(team.threads, cut.team.threads);
        shared_bytes = larger(shared_bytes, cut.shared_elements * Index{sizeof(double)});
    }
};

inline Index ceiling(Index count, Index divisor) { return (count + divisor - 1) / divisor; }

inline Index power_of_two(Index wanted, Index least, Index most) {
    while (least < wanted && least < most) least *= 2;
    return least;
}

inline Index tile_count(const Task& task, Index rows, Index columns) {
    return task.layers * ceiling(task.rows, rows) * ceiling(task.columns, columns);
}

inline Index depth_of(const Task& task, const Term* terms) {
    Index depth = 0;
    for (Index t = task.first_term; t < task.end_term; ++t) depth += terms[t].inner;
    return depth;
}

// The size of panel that wastes least. Beside its multiply-adds a step moves its operands, which larger panels share.
inline Index best_panels(const Task& task) {
    Index best = 0, least = 0;
    for (Index mapping = PANELS_OF_16, tile = PANEL_TILE<PANELS_OF_16>; mapping <= PANELS_OF_40; ++mapping, ++tile) {
        const Index cost = tile_count(task, SIDE * tile, SIDE * tile) * (tile * tile + 2 * tile + 2);
        if (!best || cost < least) best = mapping, least = cost;
    }
    return best;
}

inline Cut cut_products(Index kernel, const Task& task, const Term* terms, Index lanes) {
    const Team team{PRODUCTS_ENTRY, lanes, PRODUCT_THREADS / lanes};
    const Index elements = tile_count(task, 1, 1), tiles_in_a_piece = TURNS * team.threads;
    const Cut by_elements{team, ELEMENTS, ceiling(elements, tiles_in_a_piece), 0};
    if (kernel == COPY) return by_elements;

    const Index depth = depth_of(task, terms);
    if (depth >= larger(DEPTH_PER_ELEMENT_FOR_SUMS * elements, SHORTEST_SHARED_SUM)) {
        return {team, SUMS, elements, SUM_ELEMENTS_PER_THREAD * PRODUCT_THREADS};
    }
    if (lanes > 1) {
        if (depth > DEEPEST_TILE) return by_elements;
        return {team, TILES, ceiling(tile_count(task, TILE_ROWS, TILE_COLUMNS), tiles_in_a_piece), 0};
    }
    const Index mapping = best_panels(task), side = SIDE * (PANEL_TILE<PANELS_OF_16> + mapping - PANELS_OF_16);
    const Index panels = tile_count(task, side, side);
    if (panels * side * side > EMPTIEST_PANELS * elements) return by_elements;
    return {team, mapping, panels, 2 * SIDE * 2 * PANEL_PITCH<PANEL_TILE<PANELS_OF_40>>};
}

// All threads share one loop over the output.
inline Cut cut_whole(const Task& task, Index lanes) {
    const Index wanted = ceiling(tile_count(task, 1, 1), ELEMENTS_PER_THREAD_OF_A_VECTOR);
    const Index threads = power_of_two(wanted, WARP / lanes, MOST_THREADS / lanes);
    return {{VECTORS_ENTRY, lanes, threads}, WHOLE, 1, SUM_ELEMENTS_PER_THREAD * lanes * threads};
}

inline Cut cut_task(Index kernel, const Task& task, const Term* terms, Index lanes) {
    if (kernel == PRODUCTS || kernel == COPY) return cut_products(kernel, task, terms, lanes);
    if (kernel != EIGH) return cut_whole(task, lanes);
    const Index n = task.rows;
    if (n <= MOST_ROWS_FOR_ONE_THREAD) return {{EIGH_ENTRY, lanes, 1}, WHOLE, 1, 0};
    const Index threads = power_of_two(n * n / ELEMENTS_PER_THREAD_OF_A_MATRIX, WARP, MOST_THREADS);
    const Index wanted = (SUM_ELEMENTS_PER_THREAD + 1) * threads + eigh_workspace(n);
    return {{EIGH_ENTRY, 1, threads}, WHOLE, 1, smaller<Index>(wanted, MOST_SHARED_ELEMENTS)};
}

// Writes launches and pieces. There must be room for a launch for each task. Pieces beyond their room are only counted.
class Cutter {
  public:
    Index launch_count = 0, piece_count = 0;

    Cutter(const TaskList& tasks, Index pack_count, Index lane_count, Launch* all_launches, Piece* all_pieces,
           Index piece_room)
        : list(tasks),
          packs(pack_count),
          lanes(lane_count),
          launches(all_launches),
          pieces(all_pieces),
          room(piece_room) {}

    void cut_step() {
        const Group *first = list.groups(), *last = first + list.group_count;
        for (const Group* end = first; first < last; first = end) {
            while (end < last && end->stage == first->stage) ++end;
            if (first->first_task == end[-1].end_task) continue;
            const bool is_small = packs <= MOST_PACKS_IN_TURN && is_small_stage(first, end);
            is_small ? take_in_turn(first, end) : cut_stage(first, end);
            goes_on = is_small;
        }
    }

  private:
    const TaskList& list;
    Index packs, lanes;
    Launch* launches;
    Piece* pieces;
    Index room;
    bool goes_on = false;  // whether the last launch can take a further small stage

    template <class Visit>
    void for_each_task(const Group* first, const Group* end, Visit visit) const {
        for (const Group* group = first; group < end; ++group) {
            for (Index t = group->first_task; t < group->end_task; ++t) visit(t, group->kernel);
        }
    }

    Cut cut_of(Index task, Index kernel) const { return cut_task(kernel, list.tasks()[task], list.terms(), lanes); }

    bool is_small_stage(const Group* first, const Group* end) const {
        if (end[-1].end_task - first->first_task > MOST_TASKS_IN_TURN) return false;
        Index multiplications = 0;
        bool has_eigh = false;
        for_each_task(first, end, [&](Index t, Index kernel) {
            const Task& task = list.tasks()[t];
            const Index turns = ceiling(tile_count(task, 1, 1), cut_whole(task, lanes).team.threads);
            multiplications += turns * depth_of(task, list.terms());
            has_eigh |= kernel == EIGH;
        });
        return !has_eigh && multiplications <= MOST_MULTIPLICATIONS_IN_TURN;
    }

    void take_in_turn(const Group* first, const Group* end) {
        if (!goes_on) launches[launch_count++] = {{VECTORS_ENTRY, lanes, 1}, piece_count, 1, 0};
        Launch& launch = launches[launch_count - 1];
        for_each_task(first, end, [&](Index task, Index kernel) {
            launch.make_room(cut_whole(list.tasks()[task], lanes));
            if (piece_count < room) {
                if (piece_count > launch.first) pieces[piece_count - 1].index = 1;
                pieces[piece_count] = {static_cast<int>(task), static_cast<int>(kernel), WHOLE, 0};
            }
            ++piece_count;
        });
    }

    // Sorts the pieces by their team: one pass counts them, and the next puts them in place.
    void cut_stage(const Group* first, const Group* end) {
        const Index earlier = launch_count;
        const auto launch_for = [&](const Team& team) -> Launch& {
            for (Index l = earlier; l < launch_count; ++l) {
                if (launches[l].team.can_join(team)) return launches[l];
            }
            return launches[launch_count++] = {team, 0, 0, 0};
        };
        for_each_task(first, end, [&](Index task, Index kernel) {
            const Cut cut = cut_of(task, kernel);
            Launch& launch = launch_for(cut.team);
            launch.width += cut.pieces;
            launch.make_room(cut);
        });
        for (Index l = earlier; l < launch_count; ++l) {
            launches[l].first = piece_count;
            piece_count += launches[l].width;
            launches[l].width = 0;
        }
        if (piece_count > room) return;
        for_each_task(first, end, [&](Index task, Index kernel) {
            const Cut cut = cut_of(task, kernel);
            Launch& launch = launch_for(cut.team);
            for (int index = 0; index < cut.pieces; ++index) {
                pieces[launch.first + launch.width++] = {static_cast<int>(task), static_cast<int>(kernel),
                                                         static_cast<int>(cut.mapping), index};
            }
        });
    }
};
