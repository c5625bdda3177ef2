#!/bin/sh
# Use each dependency once, on a small mock in ./smoke: both models, every table format, a query and the figures.
set -eux
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
rm -rf smoke
mkdir smoke
cd smoke

dustmpi mock cloud --stars 500 -o stars.parquet
dustmpi solve stars.parquet -o gaussian.h5 --band V --nside 16 --samples 2
mpirun -n 2 dustmpi solve stars.parquet -o map.h5 --band V --positive
dustmpi score map.h5 stars.truth.h5 -o score.png
table=stars.parquet
for format in csv ecsv fits vot hdf5; do
    dustmpi query map.h5 $table -o stars.$format --bands Ks --prefix "from_${table#*.}_"
    table=stars.$format
done
dustmpi clouds map.h5 -o clouds.csv
dustmpi export map.h5 -o shells.fits --kind healpix
dustmpi plot map.h5 -o map.png
dustmpi plot map.h5 -o view.html
