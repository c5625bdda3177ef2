"""The constants of the cost model: what each operation takes, on one core of the reference machine.

docs/benchmarks.md describes that machine. Every solve in benchmarks/ checks the forecast that they give.
"""

# Seconds for one...
FLOP = 1 / 32e9  # floating-point operation in LAPACK
KERNEL_VALUE = 2.6e-9  # value of the kernel at α = 1
GENERAL_KERNEL_VALUE = 7.8e-9  # value of the kernel at any other α
TILE_TEST = 2.5e-9  # test of whether a tile of cells is within λ of a point
TABLE_LOOK_UP = 10e-9  # line integral from a table: an entry of q takes one, and an entry of K two
ARC_TANGENT = 4e-9  # such integral in K, on top of that, if the two sightlines part by more than λ
STORED_ENTRY = 1.2e-9  # entry of a sparse matrix, in a product with a vector
SPARSE_PRODUCT_TERM = 9.6e-9  # term in a product of two sparse matrices
DENSE_ENTRY = 4.8e-9  # entry of q, in its product with the weights
ASSEMBLED_ENTRY = 25e-9  # entry of C_J, found and stored
TRACED_ENTRY = 18e-9  # entry of G, from tracing its ray
BUILT_ENTRY = 47e-9  # entry of G, with its node found and its value stored
FAN_POINT = 2.4e-9  # ray in one slab of a fan, in a product with a vector
FAN_STAR = 7e-9  # star, in that product
FFT_NODE = 11e-9  # node of a convolution that fits the cache
SINGLE_USE_NODE = 0.15e-6  # node of a convolution that is set up for one use
FFT_TARGET = 0.5e-6  # voxel whose mean comes from a convolution
STAR_SET_UP = 0.6e-6  # star of an iterative solve, to sort and merge it and to find its place in a fan
PSEUDO_STAR_SET_UP = 20e-6  # pseudo-star, in building the preconditioner
PSEUDO_STAR_STEP = 0.2e-6  # pseudo-star, in applying it
ITERATED_STAR = 14e-9  # star, for the rest of an iteration on one column
LOCAL_PATCH = 1e-3  # local solve for standard deviations, to choose its pseudo-stars
DRAW_AT_POINT = 6e-6  # value of a prior draw
DRAW_ON_LATTICE = 0.2e-6  # value of a prior draw, among many on a lattice
START = 1.5  # start of Python, its libraries and the compiled code
LOADING = 0.5  # rank, to load the solver's Numba kernels and PETSc
BLENDED_VALUE = 0.06e-6  # value of the map, read from the parts and blended
WRITTEN_VALUE = 0.05e-6  # value of the map, written to a part and to the map
WRITTEN_STAR = 0.1e-6  # star, written to the map

# Bytes for one...
PROCESS_BYTES = 260e6  # process, with its libraries
PETSC_BYTES = 40e6  # process, for PETSc
FLOAT_BYTES = 8
SPARSE_ENTRY_BYTES = 12  # entry of a sparse matrix: its value and its column
CATALOG_STAR_BYTES = 80  # star of the catalogue, on the rank that read it
OWN_STAR_BYTES = 130  # star of an iterative solve, on the rank that owns it
ITERATED_BYTES = 70  # star of that rank, for each column in an iteration
TREE_STAR_BYTES = 300  # pseudo-star, with its share of their tree
PSEUDO_STAR_BYTES = 1400  # pseudo-star, in the preconditioner
DIRECT_CELL_BYTES = 100  # cell in a direct solve: its position, as given and packed in tiles
DIRECT_ENTRY_BYTES = 20  # entry of G there, with the copy that the Numba kernels take
SHARED_CELL_BYTES = 130  # cell in an iterative solve, whose position and number every rank holds
TILED_CELL_BYTES = 60  # cell packed in tiles by the rank that owns it
RAY_CELL_BYTES = 150  # cell on the sightlines to the targets
FFT_WORK_BYTES = 30  # node of the one transform that is under way
