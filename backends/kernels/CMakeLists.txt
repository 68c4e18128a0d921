# One module for each instruction set, from the same source. Apart, they share no inline function,
# so the linker cannot give one of them another's instructions.
cmake_minimum_required(VERSION 3.18...3.31)
project(tuckeralt_kernels LANGUAGES CXX)

set(INSTRUCTION_SETS "" CACHE STRING "The modules to build; by default, all of the architecture")
set(CHECKED OFF CACHE BOOL "Build with AddressSanitizer and UBSan, and fail on a warning")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernels need the vector types of GCC or Clang")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module NumPy)
find_package(Threads REQUIRED)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

set(FLAGS_avx2 -mavx2 -mfma)
set(FLAGS_avx512 ${FLAGS_avx2} -mavx512f -mavx512vl -mavx512bw -mavx512dq)
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("int main() { return __x86_64__; }" IS_X86_64)
if(NOT INSTRUCTION_SETS)
  set(INSTRUCTION_SETS baseline)
  if(IS_X86_64)
    list(APPEND INSTRUCTION_SETS avx2 avx512)
  endif()
endif()

add_library(threads OBJECT threads.cpp)
set_target_properties(threads PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
target_compile_features(threads PUBLIC cxx_std_17)
target_link_libraries(threads PUBLIC Threads::Threads)
# These let the compiler fuse and vectorise. None lets it reorder a sum, or assume that it is finite.
target_compile_options(threads PUBLIC -ffp-contract=fast -fno-math-errno -fno-trapping-math)
if(CHECKED)
  set(SANITIZERS -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(threads PUBLIC ${SANITIZERS} -O1 -Wall -Wextra -Werror)
  target_link_options(threads PUBLIC ${SANITIZERS})
endif()

foreach(set IN LISTS INSTRUCTION_SETS)
  nanobind_add_module(_${set} NOMINSIZE NB_SUPPRESS_WARNINGS module.cpp)
  target_compile_definitions(_${set} PRIVATE MODULE_NAME=_${set})
  target_compile_options(_${set} PRIVATE ${FLAGS_${set}})
  target_include_directories(_${set} SYSTEM PRIVATE ${Python_NumPy_INCLUDE_DIRS})
  target_link_libraries(_${set} PRIVATE threads)
  install(TARGETS _${set} LIBRARY DESTINATION tuckeralt_backends/_cpu)
endforeach()
