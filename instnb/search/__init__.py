"""From a reaction to its instantons and kinks, on a surface that is cheap to evaluate.

1. `instantons`: the surface as a search sees it, and what makes a ring an instanton.
2. `newton`: from a guess to the nearest periodic orbit.
3. `descent`: from a guess, or an unstable orbit, to one with a single negative mode.
4. `continuation`: the family of orbits that grows out of the saddle, which gives the guesses.
5. `orbits`: all instantons of one temperature. `rivals` finds them, and `mirrors` counts them.
6. `soft_modes`: where the harmonic approximation across an orbit fails.
7. `kinks`: the path between two wells.

A family, the orbits of one temperature and a kink are each a `path.Path`.
"""
